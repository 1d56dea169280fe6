"""The largest inputs that krillfit accepts. docs/data.md lists them."""

FILE_BYTES = 20_000_000
WORKBOOK_BYTES = 200_000_000  # once unpacked
R_BYTES = 50_000_000  # once unpacked
MERGED_CELLS = 500_000
ROWS = 200_000
COLUMNS = 2_000
YEARS = 3_000
LAST_YEAR = 9_999
AREAS = 500
BINS = 500
STARTS = 10_000
MEMBERS = 10_000
CHAINS = 64
DRAWS = 100_000  # in each chain
REPLICATES = 100_000
EXPORTED_DRAWS = 10_000
TRIALS = 1_000_000
RUNS = 5_000_000  # trials, over all of a projection's scenarios
PATH_VALUES = 10_000_000  # in the table of each trial's trajectory
PROJECTED_YEARS = 500
CURVE_POINTS = 1_000
EFFECTS = 20_000
DENSE_EFFECTS = 3_000  # that all bear on one another
# With more than either, a fit leaves its checks of the random effects to `diagnose`.
CHECKED_EFFECTS = 2_000
CHECKED_ROWS = 10_000
