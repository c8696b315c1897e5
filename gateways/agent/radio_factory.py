"""Makes the radio that the `--radio` option selects, and imports only the Bluetooth library that it needs."""

from aisleway.errors import InputError
from gateways.agent.radio import Radio


def make_radio(name: str, address_key: int, advert_interval_s: float) -> Radio:
    """Make the radio that `name` selects: `bleak`, `bleak:ADAPTER`, or a Bumble transport such as `hci-socket:0`."""
    kind, _, adapter = name.partition(":")
    try:
        if kind == "bleak":
            from gateways.agent.bleak_radio import BleakRadio

            return BleakRadio(adapter or None)
        from gateways.agent.bumble_radio import BumbleRadio

        return BumbleRadio(name, address_key, advert_interval_s)
    except ModuleNotFoundError as error:
        if error.name not in ("bleak", "bumble"):
            raise
        raise InputError(
            'this command needs the gateway extra: in the checkout, run pip install ".[gateway]"'
        ) from None
