//! The admin API client, for the commands that call a running node.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::uri::Scheme;
use http::{Method, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::runtime::Runtime;

use super::client;
use super::output::OutputFormat;
use super::process::read_env_var;
use crate::admin::{CHALLENGE, COMMAND_HEADER, REQUEST_TIMEOUT};
use crate::config::{Endpoint, Secret};
use crate::util::table::escape_control_chars;

const TOKEN_VARIABLE: &str = "CLOSER_ADMIN_TOKEN";
const URL_VARIABLE: &str = "CLOSER_ADMIN_URL";
const DEFAULT_URL: &str = "http://127.0.0.1:8080";
const MAX_RESPONSE_BYTES: usize = 16 << 20;
/// The timeout of a read-only request. Other requests add `REQUEST_TIMEOUT`.
const READ_TIMEOUT: Duration = Duration::from_secs(15);
/// An inexpensive read-only route that requires the admin token, if one is configured.
const CHALLENGE_TARGET: &str = "/admin/warm";

const WRONG_ADDRESS_HINT: &str =
    "give --node the URL of a node's --admin-listen address if it has one, else of its --listen";

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct NodeArgs {
    /// The node's URL, instead of CLOSER_ADMIN_URL: its --admin-listen address if it has one
    /// [default: http://127.0.0.1:8080]
    #[arg(long, value_name = "URL")]
    // Parse the URL later, because clap's error message would echo a password in it.
    node: Option<String>,
    /// A file with the admin token, instead of CLOSER_ADMIN_TOKEN or CLOSER_ADMIN_TOKEN_FILE
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM roots to trust for an https node, instead of CLOSER_CA_FILE
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t, ignore_case = true, help_heading = None)]
    pub format: OutputFormat,
}

pub(super) struct AdminClient {
    url: Endpoint,
    token: Option<Secret>,
    /// Whether the server has sent a node's `WWW-Authenticate` challenge.
    is_challenged: Cell<bool>,
    client: reqwest::Client,
    runtime: Runtime,
}

impl NodeArgs {
    /// Calls an admin route, and prints its response as JSON or formatted by `format_table`.
    /// See [`AdminClient::call_route`].
    pub fn call_and_print_response<T: DeserializeOwned>(
        &self,
        target: &str,
        fields: Option<&Value>,
        format_table: fn(&T) -> String,
    ) -> Result<T> {
        let (result, document) = self.create_client()?.call_with_document(target, fields)?;
        self.format.print_document(&document, || format_table(&result))?;
        Ok(result)
    }

    /// Sends a GET for `path` without the admin token.
    pub fn send_anonymous_get(&self, path: &str) -> Result<(StatusCode, Bytes)> {
        let response = self.create_client_with_token(None)?.send_request(
            Method::GET,
            path,
            Bytes::new(),
            None,
        )?;
        Ok((response.status(), response.into_body()))
    }

    pub fn create_client(&self) -> Result<AdminClient> {
        self.create_client_with_token(self.load_token()?)
    }

    fn create_client_with_token(&self, token: Option<Secret>) -> Result<AdminClient> {
        let url = self.resolve_url()?;
        let ca_file = self.ca_file.clone().or_else(client::read_ca_file_variable);
        let client =
            client::create_client_builder(*url.scheme() == Scheme::HTTPS, ca_file.as_deref())?
                .build()?;
        let runtime = client::create_runtime()?;
        Ok(AdminClient { url, token, is_challenged: Cell::new(false), client, runtime })
    }

    fn resolve_url(&self) -> Result<Endpoint> {
        let (text, source) = match (self.node.clone(), read_env_var(URL_VARIABLE)) {
            (Some(flag), _) => (flag, "--node"),
            (None, Some(variable)) => (variable, URL_VARIABLE),
            (None, None) => (DEFAULT_URL.to_owned(), "--node"),
        };
        text.parse().with_context(|| format!("{source} takes a URL such as {DEFAULT_URL}"))
    }

    fn load_token(&self) -> Result<Option<Secret>> {
        if let (None, Some(text)) = (&self.token_file, read_env_var(TOKEN_VARIABLE)) {
            return Secret::new(&text).map(Some).context(TOKEN_VARIABLE);
        }
        let path_from_env = || read_env_var("CLOSER_ADMIN_TOKEN_FILE").map(PathBuf::from);
        let Some(path) = self.token_file.clone().or_else(path_from_env) else { return Ok(None) };
        let token = Secret::read(&path)
            .map_err(|cause| anyhow!("cannot read the admin token from {path:?}: {cause}"))?;
        Ok(Some(token))
    }
}

impl AdminClient {
    /// Sends a POST with `fields` as the JSON body, or a GET if `fields` is `None`.
    pub fn call_route<T: DeserializeOwned>(
        &self,
        target: &str,
        fields: Option<&Value>,
    ) -> Result<T> {
        Ok(self.call_with_document(target, fields)?.0)
    }

    fn call_with_document<T: DeserializeOwned>(
        &self,
        target: &str,
        fields: Option<&Value>,
    ) -> Result<(T, Value)> {
        let method = if fields.is_some() { Method::POST } else { Method::GET };
        let body = fields.map(Value::to_string).unwrap_or_default().into();
        let response = self.send_request(method, target, body, self.get_token_if_challenged()?)?;
        let (url, status) = (&self.url, response.status());
        let document: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        match document["error"].as_str() {
            Some(_) if status == StatusCode::UNAUTHORIZED => {
                bail!("{url} requires its admin token; set {TOKEN_VARIABLE}, or pass --token-file")
            }
            Some(error) => bail!("{url} answered {status}: {}", escape_control_chars(error)),
            None => {}
        }
        let result = T::deserialize(&document).ok().filter(|_| status.is_success());
        let result = result.with_context(|| {
            format!(
                "{url} answered {status}, which is not an admin API response; {WRONG_ADDRESS_HINT}"
            )
        })?;
        Ok((result, document))
    }

    /// Returns the token only after the server has sent `CHALLENGE`, so that the token is never
    /// sent to an origin, directly or through a proxy.
    fn get_token_if_challenged(&self) -> Result<Option<&Secret>> {
        if self.token.is_some() && !self.is_challenged.get() {
            let response = self.send_request(Method::GET, CHALLENGE_TARGET, Bytes::new(), None)?;
            let challenge = response.headers().get(WWW_AUTHENTICATE);
            self.is_challenged.set(challenge.is_some_and(|value| value == CHALLENGE));
        }
        Ok(self.token.as_ref().filter(|_| self.is_challenged.get()))
    }

    fn send_request(
        &self,
        method: Method,
        target: &str,
        body: Bytes,
        token: Option<&Secret>,
    ) -> Result<Response<Bytes>> {
        let Self { url, client, runtime, .. } = self;
        let timeout =
            READ_TIMEOUT + if method.is_safe() { Duration::ZERO } else { REQUEST_TIMEOUT };
        let mut request = client
            .request(method, format!("{url}{target}"))
            .header(ACCEPT, "application/json")
            .header(CONTENT_TYPE, "application/json")
            .header(COMMAND_HEADER, "1")
            .body(body);
        if let Some(token) = token {
            request = request.bearer_auth(token.expose_secret());
        }
        let exchange = async {
            let response =
                request.send().await.map_err(|error| describe_request_error(url, error))?;
            let (status, headers) = (response.status(), response.headers().clone());
            let body = read_body(response).await;
            let body = body.with_context(|| format!("cannot read the response body from {url}"))?;
            if status == StatusCode::MISDIRECTED_REQUEST
                && let Ok(document) = serde_json::from_slice::<Value>(&body)
                && let Some(error) = document["error"].as_str()
            {
                bail!("{url} answered {status}: {}", escape_control_chars(error));
            }
            let mut response = Response::new(body);
            (*response.status_mut(), *response.headers_mut()) = (status, headers);
            Ok(response)
        };
        let result = runtime.block_on(async { tokio::time::timeout(timeout, exchange).await });
        result.map_err(|_| anyhow!("request to {url} timed out after {timeout:?}; see its log"))?
    }
}

fn describe_request_error(url: &Endpoint, error: reqwest::Error) -> anyhow::Error {
    let is_unsent = error.is_builder();
    match client::format_root_cause(error) {
        cause if is_unsent => anyhow!("the request to {url} cannot be sent: {cause}"),
        cause if cause.contains("certificate") => anyhow!(
            "{url} is not trusted: {cause}; use the name in its certificate, and give its \
             authority with --ca-file"
        ),
        cause => anyhow!("request to {url} failed: {cause}; {WRONG_ADDRESS_HINT}"),
    }
}

async fn read_body(mut response: reqwest::Response) -> Result<Bytes> {
    let mut body = Vec::new();
    while let Some(data) =
        response.chunk().await.map_err(|error| anyhow!(client::format_root_cause(error)))?
    {
        ensure!(body.len() + data.len() <= MAX_RESPONSE_BYTES, "the body is larger than 16MiB");
        body.extend_from_slice(&data);
    }
    Ok(body.into())
}

/// Joins `names` from a node's response with commas, sanitized for a terminal.
pub(super) fn join_names(names: &[String]) -> String {
    escape_control_chars(&names.join(", "))
}
