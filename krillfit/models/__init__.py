"""The shipped models. Each is a module with a `build(inputs)` function, as a user's model is."""

SHIPPED = {
    "smom": "krillfit.models.smom",
    "mori-butterworth": "krillfit.models.mori_butterworth",
    "foosa": "krillfit.models.foosa",
}
