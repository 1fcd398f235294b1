"""The AOT client: private messaging that hides who talks to whom. AOT has not been audited.

Stay online whether or not there is anything to say, and do nothing that the network can see in
response to a message. Texts and names come from other people: escape them before you show them.
"""

from ._native.aot_bindings import (
    AotError,
    Client,
    Contact,
    ContactState,
    Event,
    Message,
    MessageState,
    Request,
    Status,
)

__all__ = [
    "AotError",
    "Client",
    "Contact",
    "ContactState",
    "Event",
    "Message",
    "MessageState",
    "Request",
    "Status",
]
