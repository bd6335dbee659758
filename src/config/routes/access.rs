//! Parses a route's `auth` table: the authorization scheme and its keys.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::context::TableContext;
use super::fields::{Argument, File, Service, Time};
use super::origin::{AuthBackend, AuthConfig, PropagationMode};
use crate::auth::{AuthOptions, AuthSettingError, KeyFile, TokenScheme, TokenVerifier};
use crate::config::error::ConfigProblem;
use crate::config::{field, file};

/// How long an authorization by the origin is cached, unless the route sets `remember`.
const DEFAULT_AUTH_TTL: Duration = Duration::from_secs(10);
const MAX_AUTH_TTL: Duration = Duration::from_hours(1);

const SCHEMES: &[(&str, Option<TokenScheme>)] = &[
    ("origin", None),
    ("url", None),
    ("jwt", Some(TokenScheme::Jwt)),
    ("akamai", Some(TokenScheme::Akamai)),
    ("cloudfront", Some(TokenScheme::Cloudfront)),
    ("secure_link", Some(TokenScheme::SecureLink)),
];
const PROPAGATION_MODES: &[(&str, PropagationMode)] = &[
    ("rewrite", PropagationMode::Rewrite),
    ("cookie", PropagationMode::Cookie),
    ("none", PropagationMode::None),
];

#[derive(Deserialize)]
pub(super) struct AuthTable {
    scheme: Spanned<String>,
    key_file: Option<Spanned<Vec<File>>>,
    name: Option<Spanned<Argument>>,
    url: Option<Spanned<Service>>,
    carry: Option<Spanned<String>>,
    remember: Option<Spanned<Time>>,
    audience: Option<Spanned<String>>,
    issuer: Option<Spanned<String>>,
    algorithm: Option<Spanned<String>>,
    salt: Option<Spanned<String>>,
    signed_text: Option<Spanned<String>>,
    expires_name: Option<Spanned<String>>,
}

pub(super) fn build_auth(
    spanned: &Spanned<AuthTable>,
    context: &TableContext,
) -> Result<AuthConfig, ConfigProblem> {
    let table = spanned.get_ref();
    let normalized = table.scheme.get_ref().to_lowercase().replace('-', "_");
    let token_scheme = field::parse_choice(&normalized, SCHEMES)
        .map_err(|it| context.reject_field(&table.scheme, it))?;
    let scheme = SCHEMES.iter().map(|it| it.0).find(|it| *it == normalized).unwrap_or_default();
    let reject = |key: &str, message: &str| {
        let span = table.list_key_spans().find(|it| it.0 == key).map_or(spanned.span(), |it| it.1);
        context.reject_field(&Spanned::new(span, ()), message)
    };
    let is_used = |key: &str| match key {
        "name" => true,
        "url" => scheme == "url",
        "remember" => token_scheme.is_none(),
        _ => token_scheme.is_some(),
    };
    if let Some((key, _)) = table.list_key_spans().find(|(key, _)| !is_used(key)) {
        return Err(reject(key, &format!("the scheme {scheme} does not use it; remove it")));
    }

    let backend = match (token_scheme, &table.url) {
        (Some(token_scheme), _) => {
            let verifier = table.build_verifier(token_scheme, context);
            AuthBackend::Token(Arc::new(verifier.map_err(|it| reject(it.key, &it.message))?))
        }
        (None, Some(url)) => AuthBackend::Service(url.get_ref().0.clone()),
        (None, None) if scheme == "origin" => AuthBackend::Origin,
        (None, None) => return Err(reject("url", "`url` is missing; set the auth service's URL")),
    };
    let default_ttl = if scheme == "origin" { DEFAULT_AUTH_TTL } else { Duration::ZERO };
    let cache_ttl = table.remember.as_ref().map_or(default_ttl, |time| time.get_ref().0);
    if cache_ttl > MAX_AUTH_TTL {
        return Err(reject("remember", "the duration is too long; use at most 1h"));
    }
    let propagation = match &table.carry {
        Some(mode) => field::parse_choice(mode.get_ref(), PROPAGATION_MODES)
            .map_err(|it| context.reject_field(mode, it))?,
        None => PropagationMode::Rewrite,
    };
    if table.name().is_some_and(|name| name.contains(['*', ';'])) {
        return Err(reject("name", "this is one name; write it in full, like token"));
    }
    Ok(AuthConfig { scheme, backend, name: table.name(), propagation, cache_ttl })
}

impl AuthTable {
    /// Returns each configured key except `scheme` and `carry`, with its span in the file.
    fn list_key_spans(&self) -> impl Iterator<Item = (&'static str, Range<usize>)> {
        let spans = [
            ("key_file", self.key_file.as_ref().map(Spanned::span)),
            ("name", self.name.as_ref().map(Spanned::span)),
            ("url", self.url.as_ref().map(Spanned::span)),
            ("remember", self.remember.as_ref().map(Spanned::span)),
            ("audience", self.audience.as_ref().map(Spanned::span)),
            ("issuer", self.issuer.as_ref().map(Spanned::span)),
            ("algorithm", self.algorithm.as_ref().map(Spanned::span)),
            ("salt", self.salt.as_ref().map(Spanned::span)),
            ("signed_text", self.signed_text.as_ref().map(Spanned::span)),
            ("expires_name", self.expires_name.as_ref().map(Spanned::span)),
        ];
        spans.into_iter().filter_map(|(key, span)| Some((key, span?)))
    }

    fn name(&self) -> Option<String> {
        self.name.as_ref().map(|name| name.get_ref().0.clone())
    }

    fn build_verifier(
        &self,
        scheme: TokenScheme,
        context: &TableContext,
    ) -> Result<TokenVerifier, AuthSettingError> {
        let reject = |message: String| AuthSettingError::new("key_file", message);
        let files = self.key_file.as_ref().map(Spanned::get_ref).filter(|all| !all.is_empty());
        let files =
            files.ok_or_else(|| reject("`key_file` is missing; name the keys' file".into()))?;
        let read = |File(path): &File| {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            Ok(KeyFile { stem, text: file::read_text(&context.resolve_path(path))? })
        };
        let keys: Result<Vec<_>, String> = files.iter().map(read).collect();
        let text = |field: &Option<Spanned<String>>| field.clone().map(Spanned::into_inner);
        let options = AuthOptions {
            name: self.name(),
            expires_name: text(&self.expires_name),
            signed_text: text(&self.signed_text),
            salt: text(&self.salt),
            algorithm: text(&self.algorithm),
            audience: text(&self.audience),
            issuer: text(&self.issuer),
        };
        TokenVerifier::new(scheme, &keys.map_err(reject)?, options)
    }
}
