"""Runs one command of the Python client. It reads the environment as the C clients do."""

import os
import sys
from pathlib import Path

from myproxy.client import MyProxyClient

USERNAME = "account"


def main(arguments: list[str]) -> None:
    client = MyProxyClient(
        hostname=os.environ["MYPROXY_SERVER"],
        port=int(os.environ["MYPROXY_SERVER_PORT"]),
        serverDN=os.environ["MYPROXY_SERVER_DN"],
        caCertDir=os.environ["X509_CERT_DIR"],
    )
    proxy = os.environ["X509_USER_PROXY"]
    if not Path(proxy).exists():
        # Empty means anonymous. Unset, the client would look for the real host's key.
        os.environ["X509_USER_PROXY"] = ""
    caller = {"sslCertFile": proxy, "sslKeyFile": proxy}

    match arguments:
        case ["store", certificate, key]:
            client.store(USERNAME, "", certificate, key, **caller)
        case ["logon", passphrase, output]:
            Path(output).write_bytes(b"".join(client.logon(USERNAME, passphrase)))
        case ["bootstrap", passphrase, output]:
            parts = client.logon(USERNAME, passphrase, bootstrap=True)
            Path(output).write_bytes(b"".join(parts))
        case ["info"]:
            print(client.info(USERNAME, **caller))
        case ["change-passphrase", old, new]:
            client.changePassphrase(USERNAME, old, new, **caller)
        case ["destroy"]:
            client.destroy(USERNAME, **caller)
        case ["trust-roots"]:
            print(sorted(client.getTrustRoots()))
        case _:
            sys.exit(f"unknown command {arguments}")


if __name__ == "__main__":
    main(sys.argv[1:])
