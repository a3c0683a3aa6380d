"""An SMTP server (aiosmtpd) that prints each login and each message as a line of JSON.

Usage: smtp_server.py none|starttls|implicit PORT CERTIFICATE KEY PASSWORD
"""

import asyncio
import email.policy
import json
import ssl
import sys
from typing import Any

from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session

SECURITY, PORT, CERTIFICATE, KEY, PASSWORD = sys.argv[1:]
refused: set[str] = set()


def report(event: str, server: SMTP, **facts: object) -> None:
    transport: Any = server.transport
    encrypted = transport.get_extra_info("ssl_object") is not None
    print(json.dumps({"event": event, "encrypted": encrypted, **facts}), flush=True)


def authenticate(
    server: SMTP, _session: Session, _envelope: Envelope, _mechanism: str, login: LoginPassword
) -> AuthResult:
    user = login.login.decode()
    report("login", server, user=user)
    # A user name like 454_4.7.0_Later is the reply to its first login.
    if user[:3].isdigit() and user not in refused:
        refused.add(user)
        return AuthResult(success=False, handled=False, message=user.replace("_", " "))
    return AuthResult(success=login.password.decode() == PASSWORD, handled=False)


class Mailbox:
    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        message: Any = email.message_from_bytes(envelope.original_content or b"", policy=email.policy.default)
        report(
            "mail",
            server,
            authenticated=bool(session.authenticated),
            sender=envelope.mail_from,
            recipients=envelope.rcpt_tos,
            subject=message["Subject"],
            charset=message.get_content_charset(),
            encoding=message["Content-Transfer-Encoding"],
            content_type=message.get_content_type(),
            body=message.get_body().get_content(),
        )
        return "250 OK"


class Conversation(SMTP):
    def connection_lost(self, error: Exception | None) -> None:
        print(json.dumps({"event": "hangup"}), flush=True)
        super().connection_lost(error)


async def serve() -> None:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(CERTIFICATE, KEY)

    def converse() -> SMTP:
        # AUTH is offered even in the clear, so that a client careless enough to use it is caught.
        return Conversation(
            Mailbox(),
            hostname="mail.example.com",
            tls_context=tls if SECURITY == "starttls" else None,
            authenticator=authenticate,
            auth_require_tls=False,
            # The plain server offers no 8BITMIME, and refuses any byte that is not ASCII.
            decode_data=SECURITY == "none",
        )

    loop = asyncio.get_running_loop()
    listener = await loop.create_server(converse, "0.0.0.0", int(PORT), ssl=tls if SECURITY == "implicit" else None)
    print(json.dumps({"event": "listening"}), flush=True)
    await listener.serve_forever()


asyncio.run(serve())
