"""The only four uses of private members of aiomqtt and paho.

pyproject.toml admits only the versions that these were tried with, and tests/faults/test_workarounds.py fails
when one of them stops working or is no longer needed.
"""

from typing import Any

import aiomqtt
from paho.mqtt.client import Client

_READ_AT_ONCE = 2**16
_CONTROL = 0x8
"""The bit of a WebSocket opcode that marks a ping, a pong or a close."""


def paho_of(client: aiomqtt.Client) -> Client:
    """aiomqtt has no way to reach paho's public hooks.

    Its own use of them costs three turns of the loop to send a message, wakes each connection every second,
    misses a hang-up before the login is answered, and leaves exceptions for asyncio to complain of.
    """
    return client._client


class ReadAhead:
    """paho takes three system calls for each packet, and cannot say whether more have arrived.

    A party that hears thousands of RUs would then starve beside them. This reads all that has arrived.
    """

    __slots__ = ("_paho", "error", "unread")

    def __init__(self, paho: Client) -> None:
        self._paho, self.unread = paho, bytearray()
        self.error: OSError | None = None
        """What ended the reading, which paho keeps to itself."""
        vars(paho)["_sock_recv"] = self._receive

    def _receive(self, size: int) -> bytearray:
        unread = self.unread
        if not unread:
            try:
                unread += Client._sock_recv(self._paho, _READ_AT_ONCE)
            except BlockingIOError:
                raise
            except OSError as error:
                self.error = error
                raise
        data = unread[:size]
        del unread[:size]
        return data


def mend_websocket(paho: Client) -> None:
    _finish_frames(paho)
    _mask_control_frames(paho)


def _mask_control_frames(paho: Client) -> None:
    """paho sends its pong and its close unmasked, and even in the middle of another frame.

    RFC 6455, section 5.1, has a server hang up on that.
    """

    def create_socket() -> Any:
        websocket: Any = Client._create_socket(paho)
        create_frame = type(websocket)._create_frame

        def masked(opcode: int, data: bytearray, do_masking: int = 1) -> bytearray:
            frame: bytearray = create_frame(websocket, opcode, data)
            if opcode & _CONTROL and websocket._sendbuffer:
                websocket._sendbuffer += frame  # It goes out behind the frame that is under way.
                raise BlockingIOError  # As paho would next: a control frame holds nothing to read.
            return frame

        websocket._create_frame = masked
        return websocket

    vars(paho)["_create_socket"] = create_socket


def _finish_frames(paho: Client) -> None:
    """paho forgets a packet whose WebSocket frame the socket takes only in part, and garbles the next ones."""

    def send(data: bytes) -> int:
        while not (sent := Client._sock_send(paho, data)):
            pass  # Ends with the frame, or with BlockingIOError, after which paho keeps the packet.
        return sent

    vars(paho)["_sock_send"] = send
