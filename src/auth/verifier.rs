//! Finds and verifies a request's tokens.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use http::HeaderName;
use http::header::AUTHORIZATION;
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::akamai::{self, AkamaiVerifier};
use super::grant::{GrantScope, TokenGrant};
use super::jwt::{self, JwtVerifier};
use super::key::VerificationKey;
use super::normalize::UrlBuffer;
use super::propagation::EncodedToken;
use super::request::{MAX_TOKEN_PARTS, ParsedRequest, TokenPairs, TokenParts};
use super::secure_link::{self, SecureLink};
use super::sharded_cache::{ShardedCache, constant_time_eq};
use super::{
    AccessProof, AuthError, AuthOptions, AuthRequest, AuthSettingError, KeyFile, TokenScheme,
};
use super::{cloudfront, key_file, limits, session_token};

/// Verifies tokens for one route.
pub(crate) struct TokenVerifier {
    scheme: TokenScheme,
    format: SchemeVerifier,
    keys: Vec<VerificationKey>,
    /// Query argument names: `part_count` per token naming convention, then the session token's.
    arguments: Arc<[String]>,
    part_count: usize,
    /// `cookies` and `headers` are in the same order as `arguments`.
    cookies: Vec<String>,
    headers: Vec<HeaderName>,
    verified_cache: ShardedCache<VerifiedToken>,
}

enum SchemeVerifier {
    Jwt(Box<JwtVerifier>),
    Akamai(AkamaiVerifier),
    Cloudfront,
    SecureLink(SecureLink),
}

/// A token with a valid signature.
struct VerifiedToken {
    grant: TokenGrant,
    /// The parts of the request that the signature covers, if any.
    context: Option<Box<[u8]>>,
    /// The token encoded for propagation; `None` for a single-URL token.
    token: Option<Arc<EncodedToken>>,
}

/// A token as received, not yet verified.
struct TokenCandidate<'a> {
    /// The index of the token naming convention in `arguments` that the request used.
    form: usize,
    parts: TokenParts<'a>,
    is_in_query: bool,
}

impl TokenVerifier {
    pub fn new(
        scheme: TokenScheme,
        keys: &[KeyFile],
        options: AuthOptions,
    ) -> Result<Self, AuthSettingError> {
        validate_options(scheme, &options)?;
        let name = options.name.as_deref();
        let named = |defaults: &[&'static str]| name.map_or(defaults.to_vec(), |name| vec![name]);
        let (format, names, part_count) = match scheme {
            TokenScheme::Jwt => (
                SchemeVerifier::Jwt(JwtVerifier::new(&options).into()),
                named(&jwt::TOKEN_NAMES),
                1,
            ),
            TokenScheme::Akamai => (
                SchemeVerifier::Akamai(AkamaiVerifier::new(&options)?),
                named(&akamai::TOKEN_NAMES),
                1,
            ),
            TokenScheme::Cloudfront => {
                (SchemeVerifier::Cloudfront, cloudfront::TOKEN_PART_NAMES.to_vec(), MAX_TOKEN_PARTS)
            }
            TokenScheme::SecureLink => {
                let expires =
                    options.expires_name.as_deref().unwrap_or(secure_link::DEFAULT_EXPIRES_NAME);
                let names = vec![name.unwrap_or(secure_link::DEFAULT_HASH_NAME), expires];
                (SchemeVerifier::SecureLink(SecureLink::new(&options)?), names, 2)
            }
        };
        let arguments: Arc<[String]> =
            names.iter().chain([&session_token::ARGUMENT_NAME]).map(|&n| n.into()).collect();
        if (1..arguments.len()).any(|index| arguments[..index].contains(&arguments[index])) {
            return Err(AuthSettingError::new(
                "name",
                "this name is already used by another argument; choose another",
            ));
        }
        let headers = match scheme {
            TokenScheme::Jwt => vec![AUTHORIZATION],
            TokenScheme::Akamai => names.iter().filter_map(|name| name.parse().ok()).collect(),
            TokenScheme::Cloudfront | TokenScheme::SecureLink => Vec::new(),
        };
        let prefix = get_cookie_prefix(scheme);
        Ok(Self {
            scheme,
            format,
            keys: key_file::parse_key_files(scheme, keys)?,
            arguments,
            part_count,
            cookies: names.iter().map(|name| format!("{prefix}{name}")).collect(),
            headers,
            verified_cache: ShardedCache::new(limits::MAX_CACHE_BYTES),
        })
    }

    /// Every query argument that may contain a token or a session token.
    pub fn arguments(&self) -> &[String] {
        &self.arguments
    }

    /// Every cookie that may contain a token.
    pub fn cookies(&self) -> &[String] {
        &self.cookies
    }

    /// Every request header that may contain a token.
    pub fn headers(&self) -> &[HeaderName] {
        &self.headers
    }

    /// Succeeds if any session token or token is valid; otherwise returns the first error.
    pub fn verify_request(&self, auth_request: &AuthRequest) -> Result<AccessProof, AuthError> {
        let request = ParsedRequest::new(auth_request, &self.arguments)?;
        let session_proofs =
            request.token_arguments.get_values(session_token::ARGUMENT_NAME).map(|text| {
                let constraints = session_token::verify_token(text, &self.keys, &request)?;
                Ok(AccessProof::SingleUrl(constraints, self.arguments.clone()))
            });
        let in_cookies = std::iter::once_with(|| {
            let cookies = TokenPairs::from_cookies(auth_request, &self.cookies);
            self.find_candidates(&cookies, &self.cookies, false).collect::<SmallVec<_, 2>>()
        });
        let tokens = self
            .find_candidates(&request.token_arguments, &self.arguments, true)
            .chain(self.find_header_candidates(auth_request))
            .chain(in_cookies.flatten())
            .map(|candidate| self.verify_candidate(&candidate, &request));
        let mut first_error = None;
        for outcome in session_proofs.chain(tokens).take(limits::MAX_CANDIDATES) {
            match outcome {
                Ok(proof) => return Ok(proof),
                Err(auth_error) => first_error = first_error.or(Some(auth_error)),
            }
        }
        Err(match (first_error, self.scheme) {
            (Some(AuthError::Expired), TokenScheme::SecureLink) => AuthError::LinkExpired,
            _ => first_error.unwrap_or(AuthError::Missing),
        })
    }

    fn find_candidates<'a>(
        &self,
        pairs: &TokenPairs<'a>,
        names: &[String],
        is_in_query: bool,
    ) -> impl Iterator<Item = TokenCandidate<'a>> {
        let forms = names[..self.cookies.len()].chunks(self.part_count).enumerate();
        forms.flat_map(move |(form, names)| {
            pairs.iter_tokens(names).map(move |parts| TokenCandidate { form, parts, is_in_query })
        })
    }

    fn find_header_candidates<'a>(
        &self,
        auth_request: &AuthRequest<'a>,
    ) -> impl Iterator<Item = TokenCandidate<'a>> {
        let headers = auth_request.headers;
        self.headers.iter().enumerate().flat_map(move |(form, name)| {
            headers.get_all(name).into_iter().filter_map(move |value| {
                let mut token = str::from_utf8(value.as_bytes()).ok()?;
                if name == AUTHORIZATION {
                    let (kind, rest) = token.split_once(' ')?;
                    token = kind.eq_ignore_ascii_case("Bearer").then_some(rest.trim_ascii())?;
                }
                Some(TokenCandidate { form, parts: [token, "", "", "", ""], is_in_query: false })
            })
        })
    }

    fn verify_candidate(
        &self,
        candidate: &TokenCandidate,
        request: &ParsedRequest,
    ) -> Result<AccessProof, AuthError> {
        if candidate.parts.iter().map(|part| part.len()).sum::<usize>() > limits::MAX_TOKEN_BYTES {
            return Err(AuthError::TooLarge);
        }
        let mut text = SmallVec::<u8, 1024>::new();
        text.push(candidate.form as u8);
        for part in &candidate.parts[..self.part_count] {
            text.extend(&(part.len() as u16).to_le_bytes());
            text.extend(part.as_bytes());
        }
        let matches_context = |cached: &Arc<VerifiedToken>| {
            let is_same = |cached_context| {
                self.build_signed_context(request)
                    .is_ok_and(|context| constant_time_eq(cached_context, &context))
            };
            cached.context.as_deref().is_none_or(is_same)
        };
        let verified = match self.verified_cache.get(&text).filter(matches_context) {
            Some(cached) => cached.grant.verify_request(request).map(|()| cached)?,
            None => {
                let new = Arc::new(self.verify_signature(candidate, request)?);
                new.grant.verify_request(request)?;
                let bytes = new.grant.scope.memory_bytes()
                    + new.context.as_ref().map_or(0, |context| context.len())
                    + new.token.as_ref().map_or(0, |token| token.memory_bytes());
                self.verified_cache.insert(&text, new.clone(), bytes);
                new
            }
        };
        let (constraints, is_in_query) = (verified.grant.constraints, candidate.is_in_query);
        Ok(match &verified.token {
            Some(token) => AccessProof::EncodedToken { token: token.clone(), is_in_query },
            None => AccessProof::SingleUrl(constraints, self.arguments.clone()),
        })
    }

    /// Verifies the signature of each decoding of `candidate`, until one is valid.
    fn verify_signature(
        &self,
        candidate: &TokenCandidate,
        request: &ParsedRequest,
    ) -> Result<VerifiedToken, AuthError> {
        let mut auth_error = AuthError::Malformed;
        for decoding in self.list_decodings(candidate.parts) {
            let parts = decoding.each_ref().map(|part| &**part);
            let grant = match &self.format {
                SchemeVerifier::Jwt(jwt) => jwt.verify_token(&self.keys, parts[0]),
                SchemeVerifier::Akamai(akamai) => {
                    akamai.verify_token(&self.keys, parts[0], request)
                }
                SchemeVerifier::Cloudfront => cloudfront::verify_token(&self.keys, parts, request),
                SchemeVerifier::SecureLink(link) => link.verify_token(&self.keys, parts, request),
            };
            let grant = match grant {
                Ok(grant) => grant,
                Err(AuthError::Malformed) => continue,
                Err(other) => {
                    auth_error = other;
                    continue;
                }
            };
            let context = match grant.scope {
                GrantScope::Signed { .. } => Some(self.build_signed_context(request)?[..].into()),
                _ => None,
            };
            let names = &self.arguments[candidate.form * self.part_count..][..self.part_count];
            let prefix = get_cookie_prefix(self.scheme);
            let token = (!grant.scope.is_single_url())
                .then(|| EncodedToken::new(names, parts, prefix, &grant.constraints).into());
            return Ok(VerifiedToken { token, context, grant });
        }
        Err(auth_error)
    }

    /// Returns `parts` percent-decoded. Akamai tokens may contain literal escapes and spaces, so
    /// their form-decoded and raw variants are also returned.
    fn list_decodings<'a>(&self, parts: TokenParts<'a>) -> Vec<[Cow<'a, str>; MAX_TOKEN_PARTS]> {
        let percent_decode = |part| percent_decode_str(part).decode_utf8_lossy();
        let mut decodings = vec![parts.map(percent_decode)];
        if self.scheme == TokenScheme::Akamai {
            let form_decode = |part: &str| {
                percent_decode_str(&part.replace('+', " ")).decode_utf8_lossy().into_owned().into()
            };
            decodings.extend([parts.map(form_decode), parts.map(Cow::Borrowed)]);
            decodings.dedup();
        }
        decodings
    }

    /// All parts of `request` that a signature of this scheme can cover.
    fn build_signed_context(&self, request: &ParsedRequest) -> Result<UrlBuffer, AuthError> {
        let mut context = UrlBuffer::new();
        match &self.format {
            SchemeVerifier::Jwt(_) => {}
            SchemeVerifier::Akamai(_) => request.write_target(&mut context),
            SchemeVerifier::Cloudfront => {
                request.write_url(&mut context, &request.normalize_authority()?)
            }
            SchemeVerifier::SecureLink(link) => {
                link.write_signed_text(&mut context, "\0", b"\0", request)?
            }
        }
        Ok(context)
    }
}

impl fmt::Debug for TokenVerifier {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Verifier({:?}, {} keys)", self.scheme, self.keys.len())
    }
}

fn get_cookie_prefix(scheme: TokenScheme) -> &'static str {
    if scheme == TokenScheme::Cloudfront { cloudfront::COOKIE_PREFIX } else { "" }
}

fn validate_options(scheme: TokenScheme, options: &AuthOptions) -> Result<(), AuthSettingError> {
    let settings = [
        ("name", &options.name, scheme != TokenScheme::Cloudfront),
        ("expires_name", &options.expires_name, scheme == TokenScheme::SecureLink),
        ("signed_text", &options.signed_text, scheme == TokenScheme::SecureLink),
        ("salt", &options.salt, scheme == TokenScheme::Akamai),
        ("algorithm", &options.algorithm, scheme == TokenScheme::Akamai),
        ("audience", &options.audience, scheme == TokenScheme::Jwt),
        ("issuer", &options.issuer, scheme == TokenScheme::Jwt),
    ];
    let is_valid_name = |name: &str| {
        name.len() <= 64 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
    };
    for (key, value, is_used) in settings {
        let message = match value {
            Some(_) if !is_used => "this scheme does not use it; remove it",
            Some(value) if value.is_empty() => "the value is empty; set one, or remove the setting",
            Some(value) if key.ends_with("name") && !is_valid_name(value) => {
                "invalid argument or cookie name; use up to 64 letters, digits, -, . and _"
            }
            _ => continue,
        };
        return Err(AuthSettingError::new(key, message));
    }
    Ok(())
}
