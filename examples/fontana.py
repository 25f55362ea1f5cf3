"""A year of 17 measured homes in Fontana, California, without a battery and with one, and what the homes get.

The homes and the tariff were supplied by EPRI and published by CityLearn (MIT licence). Get the folder
data/datasets/citylearn_challenge_2022_phase_all of github.com/intelligent-environments-lab/CityLearn at commit b8bad31.
The facility's demand, the feed-in price and the battery are assumed.

Usage: python fontana.py DATA_FOLDER [blind|masked] [DAYS]
"""

import sys
import tempfile
from pathlib import Path

import commonwatt

BATTERY = {"capacity": 100, "power": 24, "efficiency": 0.9, "policy": "optimal"}
CASES = {
    "No battery": {},
    "With the battery": {"sfc.battery": BATTERY},
    "No battery, and homes that change nothing": {"ru.essential_share": 1},
    "No battery, and homes that forecast from their history": {"ru.forecast": "history"},
}


def scenario(data, offers, days):
    def column(file, name, scale=1):
        return {"file": str(data / file), "column": name, "scale": scale}

    def home(number):
        file, panels_kw = f"Building_{number}.csv", 5 if number == 4 or number >= 10 else 4
        return {
            "name": f"home-{number:02}",
            "generation": column(file, "solar_generation", panels_kw / 1000),
            "load": column(file, "non_shiftable_load"),
        }

    return {
        "name": "fontana",
        "time": {"start": "2016-07-31T23:00:00", "timezone": "Etc/GMT+8", "slots": 24 * days},
        "market": {"offers": offers, "horizon": 24},
        "grid": {"retail": column("pricing.csv", "electricity_pricing", 100), "feed_in": 8.45},
        "sfc": {"demand": 20},
        "ru": [home(number) for number in range(1, 18)],
    }


def main(data, offers="blind", days=365):
    for label, overrides in CASES.items():
        with tempfile.TemporaryDirectory() as out:
            loaded = commonwatt.load(scenario(Path(data), offers, int(days)), overrides)
            result = commonwatt.run(loaded, out=out, trace=False)
            gain, given_up = (sum(home[key] for home in result.rus) for key in ("cash_gain", "shifted_kwh"))
        print(f"{label}: {result.cost:,.2f} cents, {1 - result.cost / result.baseline_cost:.1%} saved")
        print(f"  The homes earn {gain:,.0f} cents above feed-in, and give up {given_up:,.0f} kWh")


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (commonwatt.InputError, commonwatt.RunError) as error:
        sys.exit(str(error))
