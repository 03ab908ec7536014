//! Parses the JSON envelope (`success`, `errors`, `result`, `result_info`) around every reply from Cloudflare.
//!
//! Parsing is lenient, because Cloudflare's products fill in the envelope differently.

use reqwest::StatusCode;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::error::{Cause, code};

/// A successful reply.
pub struct Reply<T> {
    pub result: T,
    /// The number of items in a listing, over all its pages.
    pub total_count: Option<usize>,
}

/// The envelope without `result`, so that an error is readable whatever the type of `result`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Envelope {
    success: Option<bool>,
    errors: Value,
    result_info: Value,
}

#[derive(Deserialize)]
struct Payload<T> {
    result: Option<T>,
}

pub fn parse<T: DeserializeOwned>(status: StatusCode, body: &[u8]) -> Result<Reply<T>, Cause> {
    // The parser's own message is dropped: it may quote the body, and the body may hold a token.
    let unreadable = |_: serde_json::Error| Cause::Unreadable(status);
    let body = if status == StatusCode::NO_CONTENT { br#"{"success":true}"# } else { body };
    let Envelope { success, errors, result_info } = serde_json::from_slice(body).map_err(unreadable)?;
    if !status.is_success() || success == Some(false) {
        // Other JSON may be a proxy's, whose 404 proves nothing.
        let is_cloudflares = success.is_some() || errors.is_array() || matches!(status.as_u16(), 401 | 403);
        if !is_cloudflares {
            return Err(Cause::Unreadable(status));
        }
        let error = &errors[0];
        let chain = error["error_chain"].as_array().into_iter().flatten();
        let chain: String = chain.map(|link| format!(": {} ({})", error_message(link), error_code(link))).collect();
        return Err(Cause::Refused {
            status,
            code: error_code(error),
            message: format!("{}{chain}", error_message(error)),
        });
    }
    let empty_result = || serde_json::from_str("null").or_else(|_| serde_json::from_str("[]")).map_err(unreadable);
    let result = match serde_json::from_slice::<Payload<T>>(body).map_err(unreadable)?.result {
        Some(result) => result,
        None if success == Some(true) => empty_result()?,
        None => return Err(Cause::Unreadable(status)),
    };
    let total_count = result_info["total_count"].as_u64().and_then(|count| count.try_into().ok());
    Ok(Reply { result, total_count })
}

/// Whether a reply says that too many calls had a bad token.
pub fn is_lockout(body: &[u8]) -> bool {
    serde_json::from_slice::<Envelope>(body).is_ok_and(|envelope| error_code(&envelope.errors[0]) == code::LOCKED_OUT)
}

fn error_message(error: &Value) -> &str {
    [&error["message"], &error["error"], error].into_iter().find_map(Value::as_str).unwrap_or("no reason given")
}

/// An error's code, which may come as a number or a string. Zero if there is none.
fn error_code(error: &Value) -> u32 {
    let code = &error["code"];
    code.as_u64().and_then(|code| code.try_into().ok()).or_else(|| code.as_str()?.parse().ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde::de::IgnoredAny;

    use super::*;

    fn failure(status: u16, body: &str) -> String {
        parse::<u32>(StatusCode::from_u16(status).unwrap(), body.as_bytes()).err().unwrap().to_string()
    }

    #[test]
    fn a_refusal_is_read_in_any_shape() {
        let chained = r#"[{"code":6003,"message":"Bad","error_chain":[{"code":6111,"message":"Format"}]}]"#;
        for (errors, read) in [
            (chained, "6003: Bad: Format (6111)"),
            (r#"[{"code":1010,"error":"auth.forbidden"}]"#, "1010: auth.forbidden"),
            (r#"[{"code":"10","message":null,"error_chain":null}]"#, "10: no reason given"),
            (r#"["forbidden"]"#, "0: forbidden"),
            ("null", "0: no reason given"),
        ] {
            let body = format!(r#"{{"errors":{errors}}}"#);
            assert_eq!(failure(403, &body), format!("Cloudflare answered 403 with error {read}"));
        }
    }

    #[test]
    fn a_success_may_have_no_result() {
        assert!(parse::<IgnoredAny>(StatusCode::ACCEPTED, br#"{"success":true}"#).is_ok());
        assert!(parse::<IgnoredAny>(StatusCode::NO_CONTENT, b"").is_ok());
        assert!(parse::<Vec<u32>>(StatusCode::OK, br#"{"success":true,"result":null}"#).unwrap().result.is_empty());
        assert!(parse::<Vec<u32>>(StatusCode::OK, b"{}").is_err());
    }

    #[test]
    fn an_unreadable_reply_is_not_quoted() {
        assert_eq!(failure(502, "<html>"), "the answer (502) is not one from Cloudflare's API");
        assert_eq!(failure(404, r#"{"message":"no route"}"#), "the answer (404) is not one from Cloudflare's API");
        assert!(!failure(200, r#"{"success":true,"result":"hush"}"#).contains("hush"));
    }
}
