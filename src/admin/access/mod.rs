//! Access control for `/admin/*`.

mod browser;
mod credential;
mod local_user;
mod socket_owner;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, ORIGIN, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, StatusCode};

pub(super) use browser::PageKey;
pub(crate) use credential::contains_secret;
pub(crate) use local_user::DirectPeer;

use super::AdminError;
use crate::config::Secret;
use crate::http::headers::get_header_str;
use crate::route::LiveConfig;
use credential::{CredentialKind, verify_token};

/// The `WWW-Authenticate` value sent by a node that requires its admin token.
pub(crate) const CHALLENGE: &str = "Basic realm=\"closer\"";

/// Marks the requests of admin commands, so that a viewer listener does not proxy them.
pub(crate) const COMMAND_HEADER: HeaderName = HeaderName::from_static("closer-command");

#[derive(Debug, thiserror::Error)]
enum AccessError {
    #[error("send the admin token as `Authorization: Bearer`, or as the password of Basic")]
    Token,
    #[error(
        "{0}; with no admin token, admin routes accept only direct connections to localhost by the \
         user that runs the node; connect that way, or set CLOSER_ADMIN_TOKEN for the node and send it"
    )]
    NotLocalUser(#[from] local_user::Error),
    #[error("a page of another site may not change anything here")]
    CrossSite,
    #[error(transparent)]
    Browser(#[from] browser::Error),
}

impl IntoResponse for AccessError {
    fn into_response(self) -> Response {
        let message = self.to_string();
        match self {
            Self::Token => {
                let challenge = [(WWW_AUTHENTICATE, CHALLENGE)];
                (challenge, AdminError::new(StatusCode::UNAUTHORIZED, message)).into_response()
            }
            _ => AdminError::new(StatusCode::FORBIDDEN, message).into_response(),
        }
    }
}

/// Middleware that authorizes admin requests. `listener` is the admin routes' bind address.
pub(super) async fn enforce_access(
    State((config, listener)): State<(Arc<LiveConfig>, SocketAddr)>,
    request: Request,
    next: Next,
) -> Response {
    let token = config.get().admin_token.clone();
    let mut response = match authorize_request(request, token.as_ref(), listener).await {
        Ok(request) => next.run(request).await,
        Err(denial) => denial.into_response(),
    };
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    browser::isolate_response(response.headers_mut());
    response
}

async fn authorize_request(
    mut request: Request,
    token: Option<&Secret>,
    listener: SocketAddr,
) -> Result<Request, AccessError> {
    if !request.method().is_safe() && is_cross_site(&request) {
        return Err(AccessError::CrossSite);
    }
    let credential = match token {
        Some(token) => verify_token(request.headers(), token).ok_or(AccessError::Token)?,
        None => {
            let peer = local_user::get_direct_peer(&request, listener)?;
            local_user::verify_owner(peer, listener).await?;
            CredentialKind::LocalUser
        }
    };
    let page_key = PageKey::derive(token);
    browser::authorize_browser_request(&request, credential, &page_key)?;
    request.extensions_mut().insert(page_key);
    Ok(request)
}

fn is_cross_site(request: &Request) -> bool {
    let headers = request.headers();
    if get_header_str(headers, "sec-fetch-site")
        .is_some_and(|site| !matches!(site, "same-origin" | "none"))
    {
        return true;
    }
    let Some(origin) = headers.get(ORIGIN) else { return false };
    let site =
        origin.to_str().ok().and_then(|it| it.split_once("://")?.1.parse::<Authority>().ok());
    site.is_none() || site != local_user::get_authority(request)
}
