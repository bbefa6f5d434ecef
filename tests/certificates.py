"""Throwaway certificates for loopback."""

import subprocess


def certify(folder, name, ca=None):
    """Make NAME.pem and NAME.key: an authority's, or signed by the authority named `ca`."""
    signed = f"-CA {ca}.pem -CAkey {ca}.key -addext basicConstraints=CA:FALSE"
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
        f" -subj /CN={name} -keyout {name}.key -out {name}.pem -addext subjectAltName=IP:127.0.0.1"
        f" {signed if ca else '-addext keyUsage=keyCertSign'}"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem", folder / f"{name}.key"
