//! The fields of an admin request: a JSON object, or the query when the body is empty.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, Request};
use http::StatusCode;
use serde_json::{Map, Value};

use super::{AdminError, names};
use crate::route::{LiveConfig, RouteTable};
use crate::tasks::warming::MAX_LIST_BYTES;
use crate::util::quantity::{format_duration, parse_duration};

const MAX_BODY_BYTES: usize = 16 * 1024;

pub(super) struct RequestFields(Map<String, Value>);

impl<S: Sync> FromRequest<S> for RequestFields {
    type Rejection = AdminError;

    async fn from_request(request: Request, _: &S) -> Result<Self, AdminError> {
        let (parts, body) = request.into_parts();
        let too_large = |max_bytes: usize| {
            let message = format!("the body is truncated, or larger than {max_bytes} bytes");
            AdminError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
        };
        let max_bytes =
            if parts.uri.path().ends_with("/warm") { MAX_LIST_BYTES } else { MAX_BODY_BYTES };
        let body = axum::body::to_bytes(body, max_bytes).await.map_err(|_| too_large(max_bytes))?;
        let fields = Self::parse(&body, parts.uri.query().unwrap_or_default());
        // Only a request with a `titles` field may exceed `MAX_BODY_BYTES`.
        if body.len() > MAX_BODY_BYTES
            && fields.as_ref().is_ok_and(|fields| !fields.contains("titles"))
        {
            return Err(too_large(MAX_BODY_BYTES));
        }
        fields
    }
}

impl RequestFields {
    fn parse(body: &[u8], query: &str) -> Result<Self, AdminError> {
        let text = crate::util::text::decode_text(body)
            .map_err(|error| AdminError::bad_request(format!("the body is not text: {error}")))?;
        if !text.trim().is_empty() {
            return serde_json::from_str(&text).map(Self).map_err(|error| {
                AdminError::bad_request(format!("the body is not a JSON object: {error}"))
            });
        }
        let query = url::form_urlencoded::parse(query.as_bytes());
        Ok(Self(query.map(|(name, value)| (name.into(), value.into())).collect()))
    }

    pub fn contains(&self, field: &str) -> bool {
        self.0.contains_key(field)
    }

    pub fn get_string(&self, field: &str) -> Result<Option<&str>, AdminError> {
        let invalid = || AdminError::bad_request(format!("{field} must be a string"));
        self.0.get(field).map(|value| value.as_str().map(str::trim).ok_or_else(invalid)).transpose()
    }

    /// Parses `field` as a list of strings; a single string is a one-element list.
    pub fn get_strings(&self, field: &str) -> Result<Vec<&str>, AdminError> {
        let values = match self.0.get(field) {
            None => &[],
            Some(Value::Array(values)) => &values[..],
            Some(value) => std::slice::from_ref(value),
        };
        let texts: Option<_> = values.iter().map(|value| value.as_str().map(str::trim)).collect();
        texts.ok_or_else(|| AdminError::bad_request(format!("{field} must be a list of strings")))
    }

    pub fn reject_unknown_fields(&self, known: &[&str]) -> Result<(), AdminError> {
        let unknown = self.0.keys().find(|name| !known.contains(&name.as_str()));
        unknown.map_or(Ok(()), |name| {
            Err(AdminError::bad_request(format!(
                "{name:?} is not a field here; the fields are {}",
                known.join(", ")
            )))
        })
    }

    pub fn get_bool(&self, field: &str) -> Result<bool, AdminError> {
        match self.0.get(field) {
            None => Ok(false),
            Some(Value::Bool(value)) => Ok(*value),
            Some(value) => value
                .as_str()
                .and_then(|text| text.parse().ok())
                .ok_or_else(|| AdminError::bad_request(format!("{field} must be true or false"))),
        }
    }

    pub fn get_u64(&self, field: &str) -> Result<Option<u64>, AdminError> {
        let read = |value: &Value| value.as_u64().or_else(|| value.as_str()?.trim().parse().ok());
        let invalid = || AdminError::bad_request(format!("{field} must be a whole number"));
        self.0.get(field).map(|value| read(value).ok_or_else(invalid)).transpose()
    }

    pub fn get_duration(
        &self,
        field: &str,
        default: Duration,
        max: Duration,
    ) -> Result<Duration, AdminError> {
        let Some(value) = self.0.get(field) else { return Ok(default) };
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let duration = parse_duration(&text)
            .map_err(|error| AdminError::bad_request(format!("{field}: {error}")))?;
        if duration > max {
            let message = format!("{field} may be at most {}", format_duration(max));
            return Err(AdminError::bad_request(message));
        }
        Ok(duration)
    }

    /// Resolves `field`, a path or a proxy or origin URL, to an object name.
    pub fn get_object_name(
        &self,
        field: &str,
        config: &LiveConfig,
    ) -> Result<Option<String>, AdminError> {
        self.get_string(field)?.map(|text| Self::parse_object_name(field, text, config)).transpose()
    }

    pub fn parse_object_name(
        field: &str,
        text: &str,
        config: &LiveConfig,
    ) -> Result<String, AdminError> {
        parse_name(field, text, config, names::resolve_name)
    }

    /// Like [`Self::get_object_name`], for a purge, which may match objects on several hosts.
    pub fn get_purge_names(
        &self,
        field: &str,
        config: &LiveConfig,
    ) -> Result<Option<Vec<String>>, AdminError> {
        self.get_string(field)?
            .map(|text| parse_name(field, text, config, names::resolve_purge_names))
            .transpose()
    }
}

fn parse_name<T>(
    field: &str,
    text: &str,
    config: &LiveConfig,
    read: fn(&str, &Arc<RouteTable>) -> Result<T, names::Error>,
) -> Result<T, AdminError> {
    let routes = config.routes();
    if text.len() as u64 > routes.config().limits.url_length {
        return Err(AdminError::bad_request(format!("{field} is longer than limits.url_length")));
    }
    read(text, &routes).map_err(|error| AdminError::bad_request(format!("{field}: {error}")))
}
