//! Parses the `[[origins]]` tables, validates each, and rejects conflicts between them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;
use toml::Spanned;

use super::access::{AuthTable, build_auth};
use super::bucket::{BucketTable, build_bucket};
use super::context::TableContext;
use super::fields::{self, Argument, Delay, File, Header, Host, HostToSend, Name, Prefix, Url};
use super::origin::{AuthBackend, HeaderRule, Origin, RouteTtls, SendHost};
use crate::config::error::ConfigProblem;
use crate::config::field::{self, DisplayValue, MAX_ITEMS};
use crate::config::file::{self, ConfigEntry};
use crate::config::tables::Pattern;
use crate::config::variables::EnvVars;
use crate::config::{pem, reader};
use crate::http::KeyRule;

/// A field is `Spanned` if it has cross-field validation or is a file path.
#[derive(Deserialize)]
struct OriginTable {
    prefix: Option<Spanned<Prefix>>,
    url: Spanned<Url>,
    name: Option<Spanned<Name>>,
    host: Option<Spanned<Host>>,
    backups: Option<Spanned<Vec<Url>>>,
    origin_delay: Option<Delay>,
    #[serde(default)]
    follow_redirects: Vec<Url>,
    s3: Option<Spanned<BucketTable>>,
    send_host: Option<Spanned<HostToSend>>,
    #[serde(default)]
    forwarded_headers: bool,
    #[serde(default)]
    ignore_headers: Vec<Header>,
    #[serde(default)]
    request_headers: BTreeMap<String, Spanned<HeaderSetting>>,
    #[serde(default)]
    response_headers: BTreeMap<String, Spanned<HeaderSetting>>,
    #[serde(default)]
    key: KeyTable,
    #[serde(default)]
    lifetimes: BTreeMap<String, Spanned<String>>,
    auth: Option<Spanned<AuthTable>>,
    tls: Option<Spanned<TlsTable>>,
}

#[derive(Default, Deserialize)]
struct KeyTable {
    #[serde(default)]
    ignore: Vec<Argument>,
    keep: Option<Spanned<Vec<Argument>>>,
    strip: Option<Pattern>,
}

#[derive(Deserialize)]
struct TlsTable {
    cert: Spanned<File>,
    key: Spanned<File>,
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
#[serde(expecting = "this is not a header value; write text, { file = \"key.txt\" }, or false")]
enum HeaderSetting {
    Text(String),
    File {
        #[serde(alias = "File", alias = "FILE")]
        file: PathBuf,
    },
}

pub(in crate::config) fn read_origins(
    entry: &ConfigEntry,
    variables: &EnvVars,
) -> Result<Vec<Origin>, ConfigProblem> {
    let (context, mut origins) = (TableContext { entry, variables }, Vec::<Origin>::new());
    for table in reader::deserialize_entry::<Vec<OriginTable>>(entry)? {
        let origin = table.build_origin(&context)?;
        if origins.iter().any(|other| other.location() == origin.location()) {
            let message = format!(
                "{:?} already has an origin; keep one of them, give this one another `host` or \
                 `prefix`, or list it in the other's `backups`",
                origin.location()
            );
            return Err(match (&table.prefix, &table.host) {
                (Some(prefix), _) => context.reject_field(prefix, message),
                (None, Some(host)) => context.reject_field(host, message),
                (None, None) => context.reject_field(&table.url, message),
            });
        }
        let is_duplicate = origins.iter().any(|other| other.name == origin.name);
        if let Some(name) = table.name.as_ref().filter(|_| is_duplicate) {
            let message = "another route has this name; give each its own";
            return Err(context.reject_field(name, message));
        }
        let has_tls_conflict = |other: &Origin| {
            other.host == origin.host && other.tls.is_some() && other.tls != origin.tls
        };
        if let Some(tls) = table.tls.as_ref().filter(|_| origins.iter().any(has_tls_conflict)) {
            return Err(context.reject_field(tls, "this host already has a certificate; keep one"));
        }
        origins.push(origin);
    }
    Ok(origins)
}

impl OriginTable {
    fn build_origin(&self, context: &TableContext) -> Result<Origin, ConfigProblem> {
        let urls = |urls: &[Url]| urls.iter().map(|url| url.0.clone()).collect();
        let origin = Origin {
            name: get_value(&self.name).map(|name| name.0.clone()),
            host: get_value(&self.host).map(|host| host.0.clone()),
            prefix: self.prefix.as_ref().map_or("/", |prefix| &prefix.get_ref().0).to_owned(),
            url: self.url.get_ref().0.clone(),
            backups: self.backups.as_ref().map(|all| urls(all.get_ref())).unwrap_or_default(),
            origin_delay: self.origin_delay.as_ref().map(|delay| delay.0),
            follow_redirects: urls(&self.follow_redirects),
            s3: self.s3.as_ref().map(|it| build_bucket(it, context)).transpose()?,
            send_host: get_value(&self.send_host).map_or(SendHost::FromUrl, |it| it.0.clone()),
            forwarded_headers: self.forwarded_headers,
            ignore_headers: self.ignore_headers.iter().map(|name| name.0.clone()).collect(),
            request_headers: build_header_rules(&self.request_headers, context)?,
            response_headers: build_header_rules(&self.response_headers, context)?,
            key: self.key.build_key_rule(context)?,
            lifetimes: build_ttls(&self.lifetimes, context)?,
            auth: self.auth.as_ref().map(|it| build_auth(it, context)).transpose()?,
            tls: get_value(&self.tls).map(|it| it.validate_files(context)).transpose()?,
        };
        self.validate_origin(&origin, context).map(|()| origin)
    }

    fn validate_origin(
        &self,
        origin: &Origin,
        context: &TableContext,
    ) -> Result<(), ConfigProblem> {
        let servers: Vec<_> = origin.servers().collect();
        if let Some(backups) = &self.backups
            && (1..servers.len()).any(|index| servers[..index].contains(&servers[index]))
        {
            return Err(context.reject_field(backups, "a server is listed twice; keep one"));
        }
        if let Some(tls) = self.tls.as_ref().filter(|_| origin.host.is_none()) {
            return Err(
                context.reject_field(tls, "a certificate is chosen by host; set `host` too")
            );
        }
        let Some(s3) = &self.s3 else { return Ok(()) };
        if origin.send_host == SendHost::FromViewer {
            let message = "viewers could choose another bucket by their Host; remove `send_host`";
            return Err(context.reject_field(s3, message));
        }
        if origin.auth.as_ref().is_some_and(|auth| matches!(auth.backend, AuthBackend::Origin)) {
            let message = "a bucket sees no viewer's credentials; choose another `auth.scheme`";
            return Err(context.reject_field(s3, message));
        }
        Ok(())
    }
}

impl KeyTable {
    fn build_key_rule(&self, context: &TableContext) -> Result<KeyRule, ConfigProblem> {
        if let Some(keep) = self.keep.as_ref().filter(|_| !self.ignore.is_empty()) {
            let message = "`key.keep` already leaves out every other argument; remove `key.ignore`";
            return Err(context.reject_field(keep, message));
        }
        let names = |names: &[Argument]| names.iter().map(|name| name.0.clone()).collect();
        Ok(KeyRule {
            ignore: names(&self.ignore),
            keep: self.keep.as_ref().map(|keep| names(keep.get_ref())),
            strip: self.strip.as_ref().map(|pattern| pattern.0.clone()),
            ..KeyRule::default()
        })
    }
}

impl TlsTable {
    fn validate_files(&self, context: &TableContext) -> Result<(PathBuf, PathBuf), ConfigProblem> {
        let [cert, key] =
            [&self.cert, &self.key].map(|file| context.resolve_path(&file.get_ref().0));
        let chain = pem::load_certificates(&cert)
            .map_err(|error| context.reject_field(&self.cert, error))?;
        pem::load_certified_key(&key, chain)
            .map_err(|error| context.reject_field(&self.key, error))?;
        Ok((cert, key))
    }
}

fn get_value<T>(field: &Option<Spanned<T>>) -> Option<&T> {
    field.as_ref().map(Spanned::get_ref)
}

fn build_header_rules(
    table: &BTreeMap<String, Spanned<HeaderSetting>>,
    context: &TableContext,
) -> Result<Vec<HeaderRule>, ConfigProblem> {
    let mut rules: Vec<HeaderRule> = Vec::new();
    for (name, value) in table {
        let rule = || {
            let name = fields::parse_header_name(name)?;
            if rules.iter().any(|(other, _)| *other == name) {
                return Err("the header is written twice; keep one".to_owned());
            }
            if rules.len() == MAX_ITEMS {
                return Err(format!("there are too many headers; keep at most {MAX_ITEMS}"));
            }
            let text = match value.get_ref() {
                HeaderSetting::Text(text) if text == "false" => return Ok((name, None)),
                HeaderSetting::Text(text) => text.clone(),
                HeaderSetting::File { file } => Some(file::read_text(&context.resolve_path(file))?)
                    .filter(|text| !text.trim().is_empty())
                    .ok_or_else(|| format!("{file:?} is empty; put the header's value in it"))?,
            };
            Ok((name, Some(fields::parse_header_value(&text)?)))
        };
        let rule = rule().map_err(|message: String| context.reject_field(value, message))?;
        rules.push(rule);
    }
    Ok(rules)
}

fn build_ttls(
    table: &BTreeMap<String, Spanned<String>>,
    context: &TableContext,
) -> Result<RouteTtls, ConfigProblem> {
    let (mut media, mut manifest, mut live_segment) = (None, None, None);
    let mut by_status = BTreeMap::new();
    for (key, value) in table {
        let reject = |message: String| context.reject_field(value, message);
        let ttl = field::parse_time(value.get_ref()).map_err(reject)?;
        let previous = match key.trim().to_lowercase().replace('-', "_").as_str() {
            "media" => media.replace(ttl),
            "manifest" => manifest.replace(ttl),
            "live_segment" => live_segment.replace(ttl),
            other => by_status.insert(fields::parse_status_key(other).map_err(reject)?, ttl),
        };
        if previous.is_some() {
            return Err(reject("the key is written twice; keep one".to_owned()));
        }
    }
    Ok(RouteTtls { media, manifest, live_segment, by_status })
}

/// Formats `origins` for `closer check`, without header values or credentials.
pub(in crate::config) fn format_origins(origins: &[Origin]) -> DisplayValue {
    DisplayValue::from_tables(origins.iter().map(|origin| {
        let backups: Vec<_> = origin.backups.iter().map(ToString::to_string).collect();
        let scheme = origin.auth.as_ref().map(|auth| auth.scheme);
        let notes = (origin.name.iter().map(|name| format!(" as {name}")))
            .chain(backups.iter().map(|backup| format!(", then {backup}/")))
            .chain(origin.s3.iter().map(|bucket| format!(", a bucket in {}", bucket.region)))
            .chain(scheme.map(|scheme| format!(", with auth {scheme}")));
        let line = format!("{} -> {}/{}", origin.location(), origin.url, String::from_iter(notes));
        let json = json!({
            "name": origin.name,
            "host": origin.host,
            "prefix": origin.prefix,
            "url": origin.url.to_string(),
            "backups": backups,
            "origin_delay": origin.origin_delay.map(|delay| delay.as_secs_f64()),
            "auth": scheme,
        });
        (line, json)
    }))
}
