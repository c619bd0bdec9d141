"""Write the demo's made-up customer table: Parquet, partitioned by country.

python jobs/demo_table.py build/demo/customers
"""

import sys

import numpy as np
import pandas as pd

CUSTOMERS, EVENTS, HABITS = 20_000, 400, 5


def customers() -> pd.DataFrame:
    """Event counts driven by a few hidden habits. Spend depends on the habits; the survey score does not."""
    rng = np.random.default_rng(0)
    habits = rng.normal(size=(CUSTOMERS, HABITS))
    rates = np.exp(0.5 + habits @ rng.normal(scale=0.25, size=(HABITS, EVENTS)))
    events = pd.DataFrame(rng.poisson(rates), columns=[f"event_{j:03}" for j in range(EVENTS)], dtype="Int32")
    events["event_007"] = events["event_007"].mask(rng.random(CUSTOMERS) < 0.01)
    tenure = rng.integers(1, 120, CUSTOMERS)
    facts = {
        "customer_id": [f"C{i:06}" for i in range(CUSTOMERS)],
        "country": rng.choice(["BR", "DE", "JP", "US"], CUSTOMERS),
        "tenure_months": tenure,
        "next_month_spend": 80 + 0.2 * tenure + 3 * habits[:, 0] + rng.normal(scale=20, size=CUSTOMERS),
        "survey_score": 6 + 0.01 * tenure + rng.normal(size=CUSTOMERS),
    }
    return pd.concat([pd.DataFrame(facts), events], axis=1)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    customers().to_parquet(
        sys.argv[1], partition_cols=["country"], index=False, existing_data_behavior="delete_matching"
    )
    print(f"Wrote {CUSTOMERS:,} customers with {EVENTS} event counts to {sys.argv[1]}")
