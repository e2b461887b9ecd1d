"""What the names of columns and the labels of rows say. Patterns match whole, in any case."""

YEAR_NAME = r"year|yr|jahr|ann[eé]e|a[nñ]o|anno"
PERIOD_NAME = r"(?:time[ _]?)?p[eé]riod[eo]?"
CALENDAR_NAME = (
    rf"(?:obs(?:ervation)?[ _]?|ref[ _])?(?:date|datum|fecha)|{PERIOD_NAME}|time|zeit|{YEAR_NAME}"
    r"|month|monat|quarter|qtr|quartal|week|day|ds|datetime|timestamp|yyyymm(?:dd)?|year[ _]?month"
)
JULIAN_NAME = r".*(?:[mhbr]jd|btjd|bkjd|julian[ _]?da(?:y|te)).*|(?:.*[\W_])?jd(?:[\W_].*)?"
COUNTER_NAME = r"t|index|obs|rownames|unnamed: 0"
ROW_NAME = r"id|n[or]\.?|#|row|line|x|\.\.\.1"
"""Over a first column that counts, beside a column of times."""
REVISION_NAME = r".*(?:update|release|vintage|realtime|modified|publi[sc]|revis|retriev|stand\b).*"
"""Dates that say when a value was issued, and not which time it describes."""
_WORD = r"(?:.*[\W_]|date)?(?:{})(?:[\W_].*|date)?"
START_NAME = _WORD.format("from|since|von|ab|du|desde") + "|.*(?:start|begin|début).*"
END_NAME = _WORD.format("to|until|till|through|thru|bis|au|hasta|fin") + "|.*(?:end|stop).*"

SERIES_NAME = (
    r"(?:(?:series|unique|item|store|product)[ _]?)?(?:id|name)|series|variable|sku|ticker|symbol"
    r"|(?:pass)?band|filter"
)
METER_NAME = r"(?:meter|account|customer|site|zähler|compteur)(?:[ _]?(?:id|no\.?|nr\.?|number))?"
"""Names the series of a table of bills, often by numbers."""
CODE_NAME = r".*[ _](?:id|code)|code|vector|coordinate|dguid|(?:series[ _])?key"
SDMX_VALUE = r"obs[ _]?value"
FLAG_NAME = r".*(?:flags?|status|footnotes?(?:[ _]codes)?)"
VALUE_NAME = r"(?:obs(?:ervation)?[ _]?|data[ _]?)?value|y|wert|valeur|valore?|waarde"
REMARK_NAME = rf"{FLAG_NAME}|decimals|unit[ _]mult|freq(?:uency)?"

METADATA_LABEL = (
    r"(?:(?:pre)?units?|einheit|unité|(?:unit )?multiplier|scal(?:e|ing)|dimension|currency"
    r"|frequency|decimals|dezimalstellen|sources?|quelle|dataset|(?:series|data) type|type"
    r"|(?:important )?notes?|comments?|transform\w*|factors?|collection|base|seasonal\w*"
    r"|category|kategorie"
    r"|(?:last|next|letzte|dernière) \S+|release|publication|stand)(?:[ :(].*)?"
)
UNIT = r"[(\[].*[)\]]|.*\d ?= ?100\)?|%|in .*|percent|prozent"
TOTAL_LABEL = r"(?:grand )?(?:totals?|sum|summe|gesamt|insgesamt|average|mean)\b.{0,20}"
