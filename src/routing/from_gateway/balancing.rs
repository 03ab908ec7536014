//! The `retry` and the `sessionPersistence` of an HTTPRoute's rule.

use serde::Deserialize;

use crate::routing::from_annotations::values::check_changeable;
use crate::{
    routing::model::milliseconds,
    table::{Carrier, Name, Repeatable, Retry, Session},
};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct RetrySpec {
    codes: Vec<u16>,
    /// The tries after the first.
    attempts: Option<i64>,
    backoff: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SessionSpec {
    session_name: Option<String>,
    absolute_timeout: Option<String>,
    /// Only older CRDs have this field.
    pub idle_timeout: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    cookie_config: CookieConfig,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct CookieConfig {
    lifetime_type: Option<String>,
}

/// None if the duration is absent or zero, which the Gateway API takes for no limit.
pub fn duration_ms(text: Option<&str>) -> Result<Option<u64>, String> {
    let length = text.map(|text| milliseconds(text).ok_or_else(|| format!("{text:?} is not a duration")));
    Ok(length.transpose()?.filter(|&ms| ms > 0))
}

impl RetrySpec {
    pub fn read(self, try_timeout_ms: Option<u64>) -> Result<Retry, String> {
        let most_attempts = i64::from(Retry::MAX_TRIES) - 1;
        Ok(Retry {
            tries: self.attempts.map_or(Retry::USUAL.tries, |attempts| attempts.clamp(0, most_attempts) as u8 + 1),
            after_statuses: self.codes,
            methods: Repeatable::Idempotent,
            reuses_pods: true,
            backoff_ms: duration_ms(self.backoff.as_deref())?.unwrap_or_default(),
            try_timeout_ms,
            ..Retry::USUAL.clone()
        })
    }
}

impl SessionSpec {
    /// `usual_name` is the default name of the cookie or header, which no other rule has.
    pub fn read(self, usual_name: String) -> Result<Session, String> {
        let name = self.session_name.unwrap_or(usual_name);
        let lifetime_seconds = duration_ms(self.absolute_timeout.as_deref())?.map(|ms| ms.div_ceil(1000));
        let is_permanent = self.cookie_config.lifetime_type.as_deref() == Some("Permanent");
        let max_age = lifetime_seconds.filter(|_| is_permanent).map(|seconds| format!("; Max-Age={seconds}"));
        // A cookie's name has the same form as a header's.
        let header = Name::try_from(name.clone()).map_err(|why| format!("sessionName: {why}"))?;
        let carrier = match self.kind.as_deref() {
            None | Some("Cookie") => {
                let attributes = format!("; Path=/; SameSite=Lax{}", max_age.unwrap_or_default()).try_into()?;
                Carrier::Cookie { name, attributes }
            }
            Some("Header") => check_changeable(&header).map(|()| Carrier::Header(header))?,
            Some(other) => return Err(format!("sessionPersistence of type {other} is not known")),
        };
        Ok(Session { carrier, lifetime_seconds, moves_on_failure: true })
    }
}
