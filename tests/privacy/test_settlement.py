"""Awards, which each RU checks for itself, and invoices, which only the grid can read."""

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.agents.folder import STORE
from commonwatt.agents.store import reading
from commonwatt.game.ru import offer
from commonwatt.protocol.crypto.sealing import Total, seal, unseal
from commonwatt.protocol.messages import Message, Order, Receipt, Status
from commonwatt.protocol.topics import Dropped
from tests.support.spy import group_sums, homes, reasons, spying

VALUES = [(90, 10, 0), (105, 10, 0), (120, 10, 0), (135, 10, 0), (150, 10, 0), (60, 5, 1)]
MONTH = "2024-01"


def books(run, party, table):
    with reading(run.party(party).path / STORE) as store:
        return [row for _, row in store.scan(table)]


@pytest.mark.parametrize("offers", ["masked", "direct"])
async def test_an_ru_refuses_a_bad_share_an_unasked_price_and_a_second_award(offers, tmp_path):
    async with spying(homes(VALUES[:3], offers=offers), tmp_path) as spy:

        async def refused(*award, **options):
            return list(reasons(await spy.award(*award, **options)).values())

        await spy.ask(20, 30)
        await spy.ask(40, slot=1)
        assert await refused(20, 1.000001) == await refused(20, -0.000001) == ["bad-share"] * 3
        assert await refused(20.000001) == await refused(40) == ["price-not-asked"] * 3
        assert await refused(20, 0.5) == await refused(20, 0.5) == []
        for second in ((30, 0.5), (20, 1.0), (None, 0.5)):
            assert await refused(*second) == ["second-award"] * 3
    sale = {"prices": [20_000_000], "shares": [0.5], "offered": [6.5]}
    (kept,) = books(spy.scene.run, "ru1", "sales")
    assert {key: kept[key] for key in sale} == sale


async def clear(folder, extra):
    """One slot for two groups, in which ru2 claims `extra` cents too much. Returns what each side holds."""
    async with spying(homes(VALUES, slots=1, group_size=3), folder) as spy:
        run, groups = spy.scene.run, spy.scene.run.manifest.sfc.groups
        offers = await spy.ask(20)
        owed = {group: 20 * group_sums(offers[ru] for ru in members)[0] for group, members in groups.items()}
        await spy.scene.stop("ru2")
        liar, kwh = await spy.scene.puppet("ru2"), float(offer(20, *VALUES[1]))
        grid_key = run.party("ru2").party().setup.grid_key
        await spy.award(20)
        await spy.until_done()
        spy.puppet.send(Order(slots=(spy.stamp(0),), grid_kwh=(0.0,), owed={MONTH: owed}))
        while (await spy.puppet.collect(["grid"], Status))["grid"].next != spy.stamp(1):
            pass
        liar.send(seal(Total(kwh, 20 * kwh + extra), spy.scene.terms.community, "ru2", MONTH, grid_key))
        receipt = await liar.collect(["grid"], Receipt)
        status = await spy.puppet.collect(["grid"], Message)
    return {row["group"]: row for row in books(run, "grid", "cleared")}, (receipt, status)


async def test_one_false_invoice_shows_in_its_groups_total_and_the_sfc_is_not_told(tmp_path):
    honest, told = await clear(tmp_path / "honest", 0.0)
    assert [row["agreed"] for row in honest.values()] == [True, True]
    assert honest["group-1"]["paid"] == pytest.approx({"ru1": 130, "ru2": 115, "ru3": 100})

    cleared, told_of_the_lie = await clear(tmp_path / "false", 0.01)
    false = cleared["group-1"]
    assert (false["agreed"], false["paid"]) == (False, {})
    assert false["invoiced"] - false["owed"] == pytest.approx(0.01)
    assert cleared["group-2"] == honest["group-2"]
    assert told_of_the_lie == told


async def test_an_sfc_and_a_grid_that_collude_do_learn_k_by_name(tmp_path):
    """A limit that docs/privacy.md states: an invoice for two sales at known prices is two offers."""
    async with spying(homes(VALUES[:3]), tmp_path) as spy:
        for slot, cents in enumerate((20, 40)):
            await spy.ask(cents, slot=slot)
            await spy.award(cents, slot=slot)
        await spy.until_done()
    found = {}
    for invoice in books(spy.scene.run, "grid", "invoices"):
        dear = (invoice["cents"] - 20 * invoice["kwh"]) / (40 - 20)
        found[invoice["ru"]] = (2 * dear - invoice["kwh"]) / (1 / 20 - 1 / 40)
    assert found == pytest.approx({"ru1": 90, "ru2": 105, "ru3": 120})


def test_an_invoice_opens_only_for_the_grid_and_only_as_what_it_was_sealed_for():
    key, total = X25519PrivateKey.generate(), Total(12.5, 250.0)
    public = key.public_key().public_bytes_raw().hex()
    invoice = seal(total, "here", "ru1", MONTH, public)
    assert unseal(invoice, "here", "ru1", key) == total
    for attempt in (
        (invoice, "here", "ru1", X25519PrivateKey.generate()),
        (invoice, "there", "ru1", key),
        (invoice, "here", "ru2", key),
        (invoice.model_copy(update={"month": "2024-02"}), "here", "ru1", key),
    ):
        with pytest.raises(Dropped, match="unreadable"):
            unseal(*attempt)


def test_a_sealed_invoice_shows_neither_its_size_nor_that_it_equals_another():
    public = X25519PrivateKey.generate().public_key().public_bytes_raw().hex()
    totals = [Total(0.0, 0.0), Total(0.0, 0.0), Total(123456.789, 9.87654321e9)]
    sealed = [seal(total, "here", "ru1", MONTH, public).sealed for total in totals]
    assert len(set(map(len, sealed))) == 1
    assert len({text[-64:] for text in sealed}) == 3


@pytest.mark.parametrize("cents", [-1.0, float("nan"), float("inf")])
def test_an_impossible_invoice_is_dropped(cents):
    key = X25519PrivateKey.generate()
    invoice = seal(Total(1.0, cents), "here", "ru1", MONTH, key.public_key().public_bytes_raw().hex())
    with pytest.raises(Dropped, match="impossible"):
        unseal(invoice, "here", "ru1", key)
