//! Says why a request to a store failed, in words that fit into a status and hold no credentials.
//! Nothing here does I/O.

use std::error::Error;

use anyhow::anyhow;
use http::{HeaderMap, StatusCode, Uri};

/// What a service says is cut off after this many characters.
const MESSAGE_CHARS: usize = 240;

/// The innermost cause of an error of object_store, without its account of the request and the retries.
pub(crate) fn reason(error: impl Error + 'static) -> anyhow::Error {
    let cause = root_cause(&error);
    // The type that holds a refusal is private. What follows its status is from `describe_refusal`.
    let refusal = cause.strip_prefix("Server returned non-2xx status code: ");
    let refusal = refusal.and_then(|refusal| refusal.split_once(": ")).filter(|(_, text)| !text.is_empty());
    anyhow!(refusal.map_or_else(|| shorten(&cause), |(_, text)| text.into()))
}

pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}

/// The credentials that a request carries, as they are sent and as they are decoded.
pub(crate) fn secrets_in(uri: &Uri, headers: &HeaderMap) -> Vec<String> {
    let is_secret = |name: &str| name == "sig" || name == "WebIdentityToken";
    let mut secrets = Vec::new();
    for pair in uri.query().unwrap_or_default().split('&') {
        if let Some((_, value)) = pair.split_once('=').filter(|(name, _)| is_secret(name)) {
            secrets.push(value.into());
            secrets.extend(form_urlencoded::parse(pair.as_bytes()).map(|(_, value)| value.into_owned()));
        }
    }
    let values = ["authorization", "x-amz-security-token"].into_iter().filter_map(|name| headers.get(name));
    secrets.extend(values.filter_map(|value| Some(value.to_str().ok()?.rsplit(' ').next()?.to_owned())));
    secrets.retain(|secret| !secret.is_empty());
    secrets
}

/// One line for a response that reports an error. Of its body only the code and the message are kept,
/// because the rest may repeat the request, as S3's does with the session token when a signature is wrong.
pub(crate) fn describe_refusal(
    host: &str,
    status: StatusCode,
    headers: &HeaderMap,
    body: &str,
    secrets: &[String],
) -> String {
    let body = body.trim_start_matches('\u{feff}').trim();
    let (code, message) = if body.starts_with('<') {
        (element(body, "Code"), element(body, "Message"))
    } else if let Ok(json) = serde_json::from_str::<serde_json::Value>(body) {
        let first = |places: [&str; 3]| places.iter().find_map(|at| Some(json.pointer(at)?.as_str()?.into()));
        (
            first(["/error", "/error/code", "/code"]),
            first(["/error_description", "/error/message", "/message"]),
        )
    } else {
        (None, Some(body.into()))
    };
    // The response to a HEAD has no body, so Azure puts the code into a header too.
    let code = code.or_else(|| Some(headers.get("x-ms-error-code")?.to_str().ok()?.into()));
    let mut text = format!("{host} answered {status}");
    for said in code.into_iter().chain(message).filter(|said: &String| !said.is_empty()) {
        let said = secrets.iter().fold(said, |said, secret| said.replace(secret, "***"));
        text = format!("{text}: {}", shorten(&said));
    }
    text
}

fn element(xml: &str, name: &str) -> Option<String> {
    let (text, _) = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?;
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&amp;", "&")];
    Some(entities.iter().fold(text.into(), |text: String, (entity, sign)| text.replace(entity, sign)))
}

/// The first line, since the others hold a request's id and the time, which would change a status each time.
fn shorten(text: &str) -> String {
    let line = text.trim().lines().next().unwrap_or_default().trim_end().trim_end_matches('.');
    let mut characters = line.chars().filter(|character| !character.is_control());
    let short: String = characters.by_ref().take(MESSAGE_CHARS).collect();
    if characters.next().is_some() { short + "…" } else { short }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(body: &str) -> String {
        let headers = HeaderMap::from_iter([(http::header::AUTHORIZATION, "Bearer quiet".parse().unwrap())]);
        let secrets = secrets_in(&"/a?sp=r&sig=hush%2B".parse().unwrap(), &headers);
        let text = describe_refusal("host", StatusCode::FORBIDDEN, &HeaderMap::new(), body, &secrets);
        text.strip_prefix("host answered 403 Forbidden").unwrap().into()
    }

    #[test]
    fn a_refusal_keeps_only_the_services_code_and_message() {
        for (body, said) in [
            ("<Error><Code>A</Code><Message>It&apos;s so.</Message><Token>t</Token></Error>", ": A: It's so"),
            ("\u{feff}<Error><Code>A</Code><Message>No.\nRequestId:1</Message></Error>", ": A: No"),
            (r#"{"error": "invalid_client", "error_description": "No.\r\nTrace"}"#, ": invalid_client: No"),
            (r#"{"error": {"code": 403, "message": "No"}}"#, ": No"),
            ("no such identity\n", ": no such identity"),
            ("<html>The page of a proxy</html>", ""),
            ("", ""),
        ] {
            assert_eq!(described(body), said);
        }
        assert_eq!(described(&"é".repeat(9000)), format!(": {}…", "é".repeat(MESSAGE_CHARS)));
    }

    #[test]
    fn credentials_that_a_service_repeats_are_hidden() {
        assert_eq!(described("/a?sp=r&sig=hush%2B, hush+ or quiet"), ": /a?sp=r&sig=***, *** or ***");
    }
}
