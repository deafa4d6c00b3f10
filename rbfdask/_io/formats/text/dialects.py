"""The lines of a table that are no rows: comments, and the marks of GMT, Geosoft and GeoEAS."""

import re

# A spreadsheet's error in the first column begins no comment.
_HASH = r"#(?!N/A|NAME\?|DIV/0!|(?:VALUE|REF|NUM|NULL|SPILL|CALC)!)[^\n]*"
# A name such as #3, and then at least two numbers.
NUMBERED_NAME = r"#\d[\w.-]{0,20}(?:[ \t,;|]{1,20}[-+]?\d[\d.]{0,30}){2}"
# A censored cell such as ">100", with others after it, begins no segment of GMT's.
_SEGMENT = r">(?![-+.\d]+[ \t,;|]+[-+.\d]| +[-+.\d]+[\t,;|] *[-+.\d])[^\n]*"
_SURVEY_LINE = r"(?i:line|tie|trend|base|random|test|special)[ \t]+[\w.:-]*\d[\w.:-]*[ \t]*(?=\n)"
_SLASH = r"/[^\n]*"
_RULE = re.compile(r"[-=_*\s]*")
_GEOEAS_COUNT = re.compile(r"\s*([1-9]\d{0,3})(\s+[-+.\deE]+)*\s*")


def skipped_lines(lines: list[str], has_numbered_names: bool) -> str:
    """A pattern for the lines to pass over in a file that begins with these, less their ends."""
    first = next((line.lstrip() for line in lines if line.strip()), "")
    # Elsewhere a slash could begin a cell.
    has_slashes = first.startswith("/") or re.match(_SURVEY_LINE, first + "\n")
    comment = f"(?!{NUMBERED_NAME}){_HASH}" if has_numbered_names else _HASH
    marks = "|".join([comment, _SEGMENT, _SURVEY_LINE, *([_SLASH] if has_slashes else [])])
    return rf"[ \t]*(?:{marks})|[ \t,;|]+(?=\n)"


def header_comments(lines: list[str]) -> list[str]:
    """List the lines above the data that could name the columns, the likeliest first."""
    comments = [line.strip() for line in reversed(lines) if line.strip().startswith(("#", "/"))]
    worded = [line for line in comments if not _RULE.fullmatch(line.lstrip("#/"))]
    # Geosoft's names may stand above other comments. Elsewhere only the last is a header.
    chosen = worded[:1] + [line for line in worded[1:] if line.startswith("/")]
    return [line.lstrip("#/ \t") for line in chosen]


def geoeas_names(lines: list[str]) -> list[str] | None:
    """Read a GeoEAS header: a title, the number of columns, and a line for each with any unit."""
    if len(lines) < 5 or not (match := _GEOEAS_COUNT.fullmatch(lines[1])):
        return None
    count = int(match[1])
    names, rows = lines[2 : 2 + count], [line for line in lines[2 + count :] if line.strip()]
    if not rows or not all(re.match(r"\s*[^\W\d]", name) for name in names):
        return None
    if len(rows[0].replace(",", " ").split()) != count:
        return None
    return [re.split(r"\t| {2}", name.strip())[0] for name in names]
