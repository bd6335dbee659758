"""Makes keys and tokens with the libraries that operators use, for `tokens.rs`.

Usage: sign.py KEY_DIRECTORY NODE_URL. It writes the key files, and prints JSON: for each route its
`auth` table, the requests that must be admitted and those that must be refused.
"""

import json
import secrets
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

import jwt
from akamai.edgeauth import EdgeAuth
from botocore.signers import CloudFrontSigner
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

KEY_DIRECTORY, NODE = Path(sys.argv[1]), sys.argv[2]
FUTURE, PAST = int(time.time()) + 3600, int(time.time()) - 60
RSA, OTHER_RSA = (rsa.generate_private_key(65537, 2048) for _ in range(2))


class Route:
    """One way to sign, under a prefix of its own. Every request is for `path`."""

    def __init__(self, name, key, file="1.m4s", **auth):
        (KEY_DIRECTORY / name).write_text(key)
        self.name, self.auth = name, {"key_file": str(KEY_DIRECTORY / name), **auth}
        self.path = f"/{name}/a/{file}"
        self.admitted, self.refused = [], []

    def make_request(self, query="", **headers):
        return {"target": f"{quote(self.path)}?{query}".removesuffix("?"), "headers": headers}

    def admit(self, query, signed=None):
        """Admits a query, and refuses it with one character changed at each of several indices."""
        self.admitted += [self.make_request(query), self.make_request(f"{query}&CMCD=bs")]
        signed = signed or query
        for index in {*range(0, len(signed), len(signed) // 12), len(signed) - 1}:
            changed = signed[:index] + ("2" if signed[index] == "1" else "1") + signed[index + 1 :]
            self.refuse(query.replace(signed, changed))

    def refuse(self, *queries):
        self.refused += map(self.make_request, queries)


def encode_public_pem(key):
    form = (serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    return key.public_key().public_bytes(*form).decode()


def make_pyjwt_route(algorithm, key, other, as_jwks=False):
    text = key if isinstance(key, str) else encode_public_pem(key)
    if as_jwks:
        jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True)
        text = json.dumps({"keys": [{**jwk, "kid": "k"}]})
    route = Route(algorithm, text, scheme="jwt")

    def sign(key=key, **claims):
        return jwt.encode({"exp": FUTURE, **claims}, key, algorithm, headers={"kid": "k"})

    route.admit(f"token={sign()}")
    route.admitted += [
        route.make_request(
            "URISigningPackage=" + sign(cdniuc=f"regex:https?://[^/]*/{algorithm}/a/.*")
        ),
        route.make_request(Authorization=f"Bearer {sign()}"),
        route.make_request(Cookie=f"a=b; token={sign()}"),
    ]
    invalid_tokens = [sign(other), sign(exp=PAST), sign(nbf=FUTURE), sign(cdniuc="regex:.*/b/.*")]
    route.refuse(*(f"token={token}" for token in [*invalid_tokens, jwt.encode({}, None, "none")]))
    return route


def make_edgeauth_route(name, escape_early=False, **options):
    secret = secrets.token_hex(32)
    route = Route(name, secret, file="é 1.m4s", scheme="akamai", **options)

    def make_signer(**changes):
        constraints = {
            "key": secret,
            "end_time": FUTURE,
            "ip": "127.0.0.1",
            "payload": "a/b",
            **changes,
        }
        return EdgeAuth(escape_early=escape_early, **options, **constraints)

    acl = make_signer().generate_acl_token(["/x/*", f"/{name}/?/*"])
    url = make_signer(start_time=PAST).generate_url_token(route.path)
    route.admit(f"__token__={acl}")
    route.admit(f"hdnts={url}")
    route.admitted += [
        route.make_request(f"hdnea={quote(acl, safe='')}"),
        route.make_request(Cookie=f"hdnts={acl}"),
        route.make_request(__token__=url),
    ]
    others = [
        make_signer(key=secrets.token_hex(32)),
        make_signer(end_time=PAST),
        make_signer(ip="192.0.2.1"),
    ]
    invalid_tokens = [other.generate_acl_token("/*") for other in others]
    invalid_tokens += [
        make_signer().generate_acl_token(f"/{name}/b/*"),
        make_signer().generate_url_token("/x"),
    ]
    route.refuse(*(f"hdnts={token}" for token in invalid_tokens))
    return route


def make_botocore_route(name, key, other, *sign_arguments, suffix=""):
    route = Route(name, encode_public_pem(key), file="é 1.m4s", scheme="cloudfront")
    object_url = NODE + quote(route.path)

    def sign(url=object_url, resource=None, key=key, until=FUTURE, address=None):
        signer = CloudFrontSigner("K1", lambda text: key.sign(text, *sign_arguments))
        date = datetime.fromtimestamp(until, UTC)
        if resource:
            policy = signer.build_policy(resource, date, ip_address=address)
            return signer.generate_presigned_url(url, policy=policy).split("?")[1] + suffix
        return signer.generate_presigned_url(url, date).split("?")[1] + suffix

    wildcard_query = sign(resource=f"{NODE}/{name}/a/*", address="127.0.0.0/8")
    for query in [sign(), wildcard_query, sign(resource=object_url, address="127.0.0.1")]:
        route.admit(query, signed=query.split("&Key-Pair-Id")[0])
    cookies = "; ".join(f"CloudFront-{pair}" for pair in wildcard_query.split("&"))
    route.admitted.append(route.make_request(Cookie=cookies))
    route.refuse(
        sign(key=other),
        sign(until=PAST),
        sign(url=f"{object_url}x"),
        sign(url=object_url.replace("http:", "https:")),
        sign(resource=f"{NODE}/{name}/b/*"),
        sign(resource="*", address="192.0.2.0/24"),
    )
    return route


def generate_ec_keys(curve):
    return [ec.generate_private_key(curve) for _ in range(2)]


PKCS1 = padding.PKCS1v15()
SHA256 = "&Hash-Algorithm=SHA256"
routes = [
    *(
        make_pyjwt_route(f"HS{n}", secrets.token_hex(32), secrets.token_hex(32))
        for n in (256, 384, 512)
    ),
    *(make_pyjwt_route(f"RS{n}", RSA, OTHER_RSA) for n in (256, 384, 512)),
    *(make_pyjwt_route(f"PS{n}", RSA, OTHER_RSA, as_jwks=True) for n in (256, 384, 512)),
    make_pyjwt_route("ES256", *generate_ec_keys(ec.SECP256R1()), as_jwks=True),
    make_pyjwt_route("ES384", *generate_ec_keys(ec.SECP384R1())),
    make_pyjwt_route("EdDSA", *(ed25519.Ed25519PrivateKey.generate() for _ in range(2))),
    make_edgeauth_route("akamai"),
    make_edgeauth_route("akamai-sha1", algorithm="sha1", salt="pepper"),
    make_edgeauth_route("akamai-md5", algorithm="md5", escape_early=True),
    make_botocore_route("cloudfront", RSA, OTHER_RSA, PKCS1, hashes.SHA1()),
    make_botocore_route("cloudfront-sha256", RSA, OTHER_RSA, PKCS1, hashes.SHA256(), suffix=SHA256),
    make_botocore_route(
        "cloudfront-ec", *generate_ec_keys(ec.SECP256R1()), ec.ECDSA(hashes.SHA256())
    ),
]
json.dump([vars(route) for route in routes], sys.stdout)
