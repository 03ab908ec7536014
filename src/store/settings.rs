//! Where history is kept, and for how long. Doc comments here are the flags' help.

use anyhow::{Context, bail};
use clap::{Args, value_parser};
use reqwest::Url;
use secrecy::{ExposeSecret, SecretString};
use sqlx::{ConnectOptions, any::AnyConnectOptions, postgres::PgConnectOptions, sqlite::SqliteConnectOptions};

use super::Retention;
use crate::resource::Ttl;

#[derive(Args)]
#[group(id = "store")]
pub struct Settings {
    /// postgres://USER:PASSWORD@HOST/DATABASE or sqlite://FILE. Give a password in the variable, not the flag
    // Checked in `connect_options`, since clap would print a bad value, password included.
    #[arg(long, env, default_value = "sqlite::memory:")]
    database_url: SecretString,
    /// How long the history of metrics is kept
    #[arg(long, env, default_value = "7d")]
    metrics_retention: Ttl,
    /// How long request logs are kept
    #[arg(long, env, default_value = "24h")]
    request_retention: Ttl,
    /// How many logged requests one tunnel may have. The oldest go first
    #[arg(long, env, default_value_t = 50_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    max_requests_per_tunnel: u32,
    /// How many logged requests there may be in all. The longest logs are cut first
    #[arg(long, env, default_value_t = 500_000, value_parser = value_parser!(u32).range(1..))]
    max_logged_requests: u32,
    /// How long audit rows and stopped tunnels are kept, such as 365d [default: for ever]
    #[arg(long, env)]
    audit_retention: Option<Ttl>,
}

impl Settings {
    /// The URL may hold a password, so no error here quotes it or wraps an error that might.
    pub(super) fn connect_options(&self) -> anyhow::Result<AnyConnectOptions> {
        const FORMS: &str = "bad DATABASE_URL: expected postgres://USER:PASSWORD@HOST/DATABASE, \
                             with special characters percent-encoded, or sqlite://FILE";
        let mut url = Url::parse(self.database_url.expose_secret()).ok().context(FORMS)?;
        let is_understood = match url.scheme() {
            "postgres" | "postgresql" => PgConnectOptions::from_url(&url).is_ok(),
            "sqlite" => {
                if url.path() != ":memory:" && !url.query_pairs().any(|(key, _)| key == "mode") {
                    url.query_pairs_mut().append_pair("mode", "rwc");
                }
                SqliteConnectOptions::from_url(&url).is_ok()
            }
            _ => bail!(FORMS),
        };
        let options = AnyConnectOptions::from_url(&url).ok().filter(|_| is_understood);
        Ok(options.context("bad DATABASE_URL: check the options after its `?`")?.disable_statement_logging())
    }

    pub(super) fn retention(&self) -> Retention {
        Retention {
            points: self.metrics_retention.duration(),
            requests: self.request_retention.duration(),
            audit: self.audit_retention.as_ref().and_then(Ttl::duration),
            requests_per_tunnel: self.max_requests_per_tunnel.into(),
            requests_in_all: self.max_logged_requests.into(),
        }
    }
}
