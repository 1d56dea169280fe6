"""The 2,592 members of `smom-factorial`, on two workers: python benchmarks/factorial.py

That fit makes one start, so a random sample of its members is then fitted again with eight.
"""

import tempfile

from commands import describe, measure

import krillfit

SAMPLE = 100

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run = measure("reference-set smom-factorial --no-profile --workers 2", out=folder)
        result = krillfit.load(folder)
    print(describe([run]), result.headline, flush=True)
    sample = result.tables["members"].sample(SAMPLE, random_state=0)
    gains = [
        row["nll"]
        - krillfit.fit(
            set={name: row[name] for name in result.record["factors"]}, profile=False
        ).nll
        for row in sample.to_dict("records")
    ]
    print(f"In {SAMPLE} members, eight starts lower −lnL by at most {max(gains):.1e}")
