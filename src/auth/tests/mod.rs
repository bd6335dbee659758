//! Every scheme through [`Verifier`], as a route uses it.

mod carrying;
mod jwt;
mod links;
mod properties;
mod settings;

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::*;

const PATH: &str = "/vod/a/seg-1.m4s";
const EXPIRY: u64 = 2_000_000_000;
const HEX_KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
const LINK: &str = "md5=NRlnTNjt276bwHef2ObCpw&expires=2000000000";
const ACL_TOKEN: &str = "exp=2000000000~acl=/vod/a/*~hmac=\
    1631cd21b9550a0b4dcb2d2a63b1a321dff154b3933a3d5b87d7f9fdd07c3e23";
const URL_TOKEN: &str =
    "exp=2000000000~hmac=7f8c30181a37b291a5e541b30a7a522d1d6a25637f9733801ad1b3d70e6d7ac5";

/// Keys and tokens that other programs made.
static VECTORS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("vectors.json")).unwrap());

static CURVE_KEY: LazyLock<rcgen::KeyPair> =
    LazyLock::new(|| rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());

fn vector(group: &str, name: &str) -> &'static str {
    VECTORS[group][name].as_str().unwrap()
}

fn file(stem: &str, text: &str) -> KeyFile {
    KeyFile { stem: stem.into(), text: text.into() }
}

fn with_key(scheme: Scheme, text: &str) -> Verifier {
    Verifier::new(scheme, &[file("key", text)], Options::default()).unwrap()
}

/// With the keys that the signers below and the vectors use.
fn verifier(scheme: Scheme) -> Verifier {
    match scheme {
        Scheme::Jwt | Scheme::SecureLink => with_key(scheme, "secret\n"),
        Scheme::Akamai => with_key(scheme, HEX_KEY),
        Scheme::Cloudfront => {
            with_key(scheme, &(CURVE_KEY.public_key_pem() + vector("pem", "rsa")))
        }
    }
}

fn sign_jwt(header: Value, claims: Value, secret: &str) -> String {
    let part = |json: Value| URL_SAFE_NO_PAD.encode(json.to_string());
    let signed = format!("{}.{}", part(header), part(claims));
    let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(mac))
}

fn jwt_query(claims: Value) -> String {
    format!("token={}", sign_jwt(json!({"alg": "HS256"}), claims, "secret"))
}

fn regex_query(pattern: &str) -> String {
    jwt_query(json!({"cdniuc": format!("regex:{pattern}")}))
}

fn akamai_query(body: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &spelling::from_hex(HEX_KEY).unwrap());
    let mac = hmac::sign(&key, body.as_bytes());
    let hex: String = mac.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    format!("hdnts={body}~hmac={hex}")
}

fn acl_query(acl: &str) -> String {
    akamai_query(&format!("exp={EXPIRY}~acl={acl}"))
}

fn policy_query(statement: Value) -> String {
    let encode =
        |bytes: &[u8]| STANDARD.encode(bytes).replace('+', "-").replace('=', "_").replace('/', "~");
    let (policy, random) = (json!({"Statement": [statement]}).to_string(), SystemRandom::new());
    let algorithm = &ECDSA_P256_SHA256_ASN1_SIGNING;
    let key = EcdsaKeyPair::from_pkcs8(algorithm, CURVE_KEY.serialized_der()).unwrap();
    let signature = encode(key.sign(&random, policy.as_bytes()).unwrap().as_ref());
    format!("Policy={}&Signature={signature}&Key-Pair-Id=K2", encode(policy.as_bytes()))
}

fn resource_query(resource: &str) -> String {
    let condition = json!({"DateLessThan": {"AWS:EpochTime": EXPIRY}});
    policy_query(json!({"Resource": resource, "Condition": condition}))
}

/// One request, by default over HTTPS to `e.test`, a millisecond before [`EXPIRY`].
#[derive(Clone)]
struct Viewer {
    https: bool,
    host: &'static str,
    path: String,
    query: String,
    headers: HeaderMap,
    client: &'static str,
    now: u64,
    pass_key: PassKey,
}

fn ask(path: &str, query: &str) -> Viewer {
    Viewer {
        https: true,
        host: "e.test",
        path: path.into(),
        query: query.into(),
        headers: HeaderMap::new(),
        client: "192.0.2.7",
        now: EXPIRY * 1000 - 1,
        pass_key: PassKey::new(b"cluster", "route"),
    }
}

impl Viewer {
    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.headers.append(name, http::HeaderValue::from_bytes(value.as_bytes()).unwrap());
        self
    }

    fn carrier(&self, verifier: &Verifier) -> Result<Carrier, Refusal> {
        let asked = Asked {
            https: self.https,
            host: self.host,
            path: &self.path,
            query: &self.query,
            headers: &self.headers,
            client: self.client.parse().unwrap(),
            now: self.now,
            pass_key: &self.pass_key,
        };
        verifier.check(&asked).map(|admission| admission.to_carrier(&asked))
    }

    /// Asks twice, since a token that was seen must be judged as a new one is.
    fn at(&self, verifier: &Verifier) -> Result<(), Refusal> {
        let outcome = self.carrier(verifier).map(drop);
        assert_eq!(self.carrier(verifier).map(drop), outcome);
        outcome
    }
}
