//! Parses a route's `s3` table: the bucket's region and signing credentials.

use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::context::TableContext;
use super::fields::{File, Name};
use super::origin::S3Bucket;
use crate::config::error::ConfigProblem;
use crate::config::{Secret, file};

/// Environment variable names; in lower case, also the keys of a credentials file.
const CREDENTIAL_NAMES: [&str; 3] =
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
/// The region expected by S3-compatible servers that have no regions.
const DEFAULT_REGION: &str = "us-east-1";
const MAX_CREDENTIAL_BYTES: usize = 8192;

#[derive(Deserialize)]
pub(super) struct BucketTable {
    region: Option<Name>,
    #[serde(alias = "key_file", alias = "file")]
    credentials_file: Option<Spanned<File>>,
    profile: Option<String>,
}

/// Credential precedence: `credentials_file`, environment variables, AWS's shared credentials file.
pub(super) fn build_bucket(
    spanned: &Spanned<BucketTable>,
    context: &TableContext,
) -> Result<S3Bucket, ConfigProblem> {
    let (table, variables) = (spanned.get_ref(), context.variables);
    let profile = table.profile.as_deref().or(variables.get_text("AWS_PROFILE"));
    let find_shared_file = || {
        let default_path = || variables.get_path("HOME").map(|home| home.join(".aws/credentials"));
        variables
            .get_path("AWS_SHARED_CREDENTIALS_FILE")
            .or_else(|| default_path().filter(|it| it.exists()))
    };
    let keys = match &table.credentials_file {
        Some(path) => read_credentials_file(&context.resolve_path(&path.get_ref().0), profile)
            .map_err(|message| context.reject_field(path, message))?,
        None if table.profile.is_none() && variables.get_text(CREDENTIAL_NAMES[0]).is_some() => {
            CREDENTIAL_NAMES.map(|name| variables.get_text(name).map(str::to_owned))
        }
        None => find_shared_file()
            .map_or(Ok(Default::default()), |path| read_credentials_file(&path, profile))
            .map_err(|message| context.reject_field(spanned, message))?,
    };
    let [key_id, secret, session_token] =
        keys.map(|key| key.map(|it| Secret::with_max_length(&it, MAX_CREDENTIAL_BYTES)));
    let (Some(Ok(key_id)), Some(Ok(secret)), Ok(session_token)) =
        (key_id, secret, session_token.transpose())
    else {
        let message = "the bucket's keys are missing, or are not one line of ASCII each; set \
                       AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a `credentials_file`";
        return Err(context.reject_field(spanned, message));
    };
    let region = table.region.as_ref().map(|region| region.0.as_str());
    let region =
        region.or(variables.get_text("AWS_REGION")).or(variables.get_text("AWS_DEFAULT_REGION"));
    let region = crate::config::field::parse_name(region.unwrap_or(DEFAULT_REGION).trim())
        .map_err(|message| context.reject_field(spanned, format!("the region {message}")))?;
    Ok(S3Bucket { region: region.to_ascii_lowercase(), key_id, secret, session_token })
}

/// Parses an AWS credentials file, or a shell environment file with the same keys and no section.
fn read_credentials_file(
    path: &Path,
    profile: Option<&str>,
) -> Result<[Option<String>; 3], String> {
    let (text, profile_name) = (file::read_text(path)?, profile.unwrap_or("default"));
    let (mut keys, mut section) = (<[Option<String>; 3]>::default(), "default");
    for line in text.split(['\n', '\r']).map(str::trim) {
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = name.trim().trim_start_matches("profile ");
        } else if let Some((name, value)) = line.trim_start_matches("export ").split_once('=')
            && let Some(index) =
                CREDENTIAL_NAMES.iter().position(|key| key.eq_ignore_ascii_case(name.trim()))
            && section.eq_ignore_ascii_case(profile_name)
        {
            keys[index] = Some(value.trim().trim_matches(['"', '\'']).to_owned());
        }
    }
    if keys[..2].contains(&None) {
        return Err(format!(
            "{path:?} has no keys for the profile {profile_name:?}; write `aws_access_key_id = …` and \
             `aws_secret_access_key = …` under [{profile_name}], or set `profile`"
        ));
    }
    Ok(keys)
}
