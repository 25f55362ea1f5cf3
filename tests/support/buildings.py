"""Buildings for `commonwatt.plan`, and their bills worked out one slot and one member at a time."""

import numpy as np


def building(homes, demand, retail=30, feed_in=10, **tables):
    """`homes` maps each name to its generation and load. `tables` adds keys, as in `market={"fee": 2}`."""
    slots = max(
        np.size(each) for each in (demand, retail, feed_in, *(x for pair in homes.values() for x in pair))
    )
    document = {
        "time": {"slots": slots},
        "market": {"offers": "direct"},
        "grid": {"retail": retail, "feed_in": feed_in},
        "sfc": {"demand": demand},
        "ru": [{"name": name, "generation": own, "load": load} for name, (own, load) in homes.items()],
    }
    return document | {name: document.get(name, {}) | keys for name, keys in tables.items()}


def random_building(seed, slots=30):
    """Over the end of a month, with negative prices, closed slots, and round numbers that make ties."""
    rng = np.random.default_rng(seed)

    def series(low, high, zeros=0.0):
        return (
            (rng.uniform(low, high, slots) * (rng.random(slots) >= zeros)).round(rng.choice([0, 3])).tolist()
        )

    homes = {f"h{n}": (series(0, 6, rng.choice([0.3, 1])), series(0, 3)) for n in range(rng.integers(3, 8))}
    document = building(
        homes,
        series(0, 9, 0.1),
        series(rng.choice([-5, 15]), 45),
        series(rng.choice([-4, 5]), 14),
        time={"start": "2024-06-30T09:00:00"},
        market={"offers": ("direct", "masked", "blind")[seed % 3], "fee": (0, 2, 7.25, 12)[seed % 4]},
        sfc={"generation": series(0, 9, rng.choice([0.4, 1]))},
        plan={"fixed_price": 12} if seed % 2 else {},
    )
    for home in document["ru"]:
        home |= {"reference_price": 9} | ({"retail": series(10, 45)} if rng.random() < 0.4 else {})
    return document


def by_hand(document, scheme):
    """Each member's bill, the facility's first; the kWh shared; and what the grid receives."""
    grid, sfc, homes, fee = document["grid"], document["sfc"], document["ru"], document["market"]["fee"]
    middle = [(max(f, 0) + r - fee) / 2 for r, f in zip(grid["retail"], grid["feed_in"], strict=True)]
    bills, shared, received = np.zeros(1 + len(homes)), 0.0, 0.0
    for t, (r, feed_in) in enumerate(zip(grid["retail"], grid["feed_in"], strict=True)):
        net = np.array(
            [sfc["demand"][t] - sfc["generation"][t], *(h["load"][t] - h["generation"][t] for h in homes)]
        )
        retail = np.array([r, *(home.get("retail", grid["retail"])[t] for home in homes)])
        deficit, surplus, f = net.clip(0), (-net).clip(0), max(feed_in, 0)
        offered, wanted = surplus.copy(), deficit.copy()
        if not scheme.startswith("everyone"):
            offered[0] = wanted[1:] = 0
        price = {"game": f + 0.01, "fixed": document["plan"].get("fixed_price", np.mean(middle))}.get(
            scheme, middle[t]
        )
        if scheme == "supply-demand":
            x = min(offered.sum() / wanted[0], 1) if wanted[0] else 1
            price = (r - fee) * f / ((r - fee - f) * x + f) if f and r - fee >= f else f
        too_few = (
            scheme == "game" and document["market"]["offers"] == "blind" and np.count_nonzero(offered) < 3
        )
        offered *= price >= f - 1e-9 and scheme != "none" and not too_few
        wanted *= price + fee <= retail + 1e-9
        if scheme == "everyone-static":
            wanted = np.minimum(wanted, offered.sum() / len(net))
        kwh = min(offered.sum(), wanted.sum())
        bought, sold = (side * kwh / side.sum() if kwh else 0 * side for side in (wanted, offered))
        bills += retail * (deficit - bought) + (price + fee) * bought - price * sold - f * (surplus - sold)
        received += retail @ (deficit - bought) + fee * kwh - f * (surplus.sum() - kwh)
        shared += kwh
    return bills, shared, received
