"""The small-scale management units (SSMUs) of the Scotia Sea, and how they are grouped."""

SUBAREAS = {
    "48.1": ("APPA", "APW", "APDPW", "APDPE", "APBSW", "APBSE", "APEI", "APE"),
    "48.2": ("SOPA", "SOW", "SONE", "SOSE"),
    "48.3": ("SGPA", "SGW", "SGE"),
}
# The SAM calendar tells one story for the south, and another for the north.
REGION_OF = {
    area: "north" if subarea == "48.3" else "south"
    for subarea, areas in SUBAREAS.items()
    for area in areas
}
FIRST_YEAR = 1970


def proper_name(text: str) -> str:
    """An SSMU's code in capitals, and any other name as it is."""
    return text.upper() if text.upper() in REGION_OF else text


def subareas_of(areas: list[str]) -> dict[str, list[str]]:
    """The subareas that hold any of `areas`, with those that they hold."""
    found = {name: [area for area in areas if area in own] for name, own in SUBAREAS.items()}
    return {name: members for name, members in found.items() if members}


def number_aliases(areas: dict[str, str]) -> dict[str, str]:
    """The ways to write each area by its number, which is its key."""
    return {
        prefix + number: area
        for number, area in areas.items()
        for prefix in ("", "0", "SSMU", "SSMU ")
        if number
    }
