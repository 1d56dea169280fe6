"""The shipped models. Each is a module with a `build(inputs)` function, as a user's model is."""

SHIPPED = {
    "smom": "krillfit.models.smom",
    "mori-butterworth": "krillfit.models.mori_butterworth",
    "foosa": "krillfit.models.foosa",
}
# One with a study design of its own also has `study(request, inputs, sources)`, and its usual
# number of TRIALS. These have only those, as they need no fit.
STUDIES = {
    "omp-1989": "krillfit.models.omp_1989",
    "predator-response": "krillfit.models.predator_response",
}
