//! Flags and environment variables. docs/reference/configuration.md lists them.

use std::path::PathBuf;

use anyhow::Context;
use clap::{Arg, ArgAction, Args, Command, Parser, builder::BoolishValueParser, error::ContextKind, value_parser};
use reqwest::Url;
use tracing::level_filters::LevelFilter;

use crate::{
    cloudflare::{self, ApiToken, Id},
    controller,
    resource::{Hostname, InstallId, is_label},
    store,
};

const TOKEN_VARIABLE: &str = "CLOUDFLARE_API_TOKEN";

#[derive(Args)]
pub struct Settings {
    #[command(flatten, next_help_heading = "Cloudflare")]
    pub cloudflare: CloudflareSettings,
    #[command(flatten, next_help_heading = "Tunnels")]
    pub controller: controller::Settings,
    #[command(flatten, next_help_heading = "History")]
    pub store: store::Settings,

    /// Marks this install's resources in Cloudflare [default: derived from the class and the cluster]
    #[arg(long, env, help_heading = "Operator")]
    pub install_id: Option<InstallId>,
    /// Whether replicas elect one of themselves to act. Only a single replica may go without
    #[arg(long, env, default_value = "true", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub leader_election: bool,
    /// This replica's name in the election [default: random]
    #[arg(long, env)]
    pub pod_name: Option<String>,
    /// The operator's own namespace, where no Tunnel is served [default: the kubeconfig's]
    #[arg(long, env)]
    pub pod_namespace: Option<String>,
    /// Where the HTTP API makes its Tunnels
    #[arg(long, env, default_value = "default", value_parser = namespace)]
    pub api_namespace: String,
    /// The address to serve HTTP on [default: all, IPv6 and IPv4]
    #[arg(long, env)]
    pub host: Option<String>,
    /// The port of the HTTP API and the metrics
    #[arg(long, env, default_value_t = 8080, value_parser = value_parser!(u16).range(1..))]
    pub port: u16,
    /// A second port, with no metrics, for the API server's Service proxy [default: none]
    #[arg(long, env, value_parser = value_parser!(u16).range(1..))]
    pub proxy_port: Option<u16>,
    /// The port that LOGIN_HOSTNAME leads to. It is opened only if that is set
    #[arg(long, env, default_value_t = 8083, value_parser = value_parser!(u16).range(1..))]
    pub login_port: u16,
    /// error, warn, info or debug
    #[arg(long, env, default_value = "info")]
    pub log_level: LevelFilter,
}

#[derive(Args)]
pub struct CloudflareSettings {
    /// A file that holds the API token. It is read again whenever it changes
    #[arg(long, env)]
    cloudflare_api_token_file: Option<PathBuf>,
    /// The account that owns the tunnels
    #[arg(long, env, required = true)]
    cloudflare_account_id: Option<Id>,
    /// A slug is served at SLUG.BASE_DOMAIN
    #[arg(long, env, required = true, value_parser = Hostname::parse_domain)]
    cloudflare_base_domain: Option<Hostname>,
    /// The zone that holds the base domain [default: looked up]
    #[arg(long, env)]
    cloudflare_zone_id: Option<Id>,
    /// Where Cloudflare's API is
    #[arg(long, env, default_value = "https://api.cloudflare.com/client/v4", value_parser = web_url)]
    cloudflare_base_url: Url,
    /// The share of the account's rate limit to use
    #[arg(long, env, default_value_t = 80, value_parser = value_parser!(u8).range(1..=100))]
    cloudflare_budget_percent: u8,
}

impl CloudflareSettings {
    pub fn into_config(self) -> anyhow::Result<cloudflare::Config> {
        let token = match self.cloudflare_api_token_file {
            Some(path) => ApiToken::from_file(path).context("bad CLOUDFLARE_API_TOKEN_FILE")?,
            None => {
                let saved = std::env::var_os(TOKEN_VARIABLE);
                let saved = saved.context("set CLOUDFLARE_API_TOKEN or CLOUDFLARE_API_TOKEN_FILE")?;
                ApiToken::fixed(saved.as_encoded_bytes()).context("bad CLOUDFLARE_API_TOKEN")?
            }
        };
        Ok(cloudflare::Config {
            token,
            account: self.cloudflare_account_id.context("set CLOUDFLARE_ACCOUNT_ID")?,
            base_domain: self.cloudflare_base_domain.context("set CLOUDFLARE_BASE_DOMAIN")?,
            base_zone: self.cloudflare_zone_id,
            base_url: self.cloudflare_base_url,
            budget_percent: self.cloudflare_budget_percent,
        })
    }
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let name = text.trim().to_ascii_lowercase();
    if is_label(&name) { Ok(name) } else { Err("a namespace's name is 1 to 63 letters, digits and inner hyphens") }
}

fn web_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected a URL that starts with https://")
}

/// Parses the command line, or exits with a message that names the setting.
///
/// clap takes a variable as it is, so each is normalized here and passed on as its flag.
pub fn parse<P: Parser>() -> P {
    let mut arguments: Vec<String> = std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    let documented = P::command().mut_args(|arg| arg.hide_env_values(true));
    if arguments.iter().any(|word| word == "-h" || word == "--help") {
        documented.clone().get_matches_from(&arguments);
    }
    if arguments.get(1).is_none_or(|word| word.starts_with('-')) {
        // First, so that a real flag overrides it.
        arguments.splice(1..1, documented.get_arguments().filter_map(flag_from_environment));
    }
    let command = P::command().args_override_self(true).mut_args(|arg| arg.env(None));
    match command.try_get_matches_from(arguments).and_then(|matches| P::from_arg_matches(&matches)) {
        Ok(parsed) => parsed,
        Err(error) => {
            error.print().ok();
            name_variables(&documented, &error);
            std::process::exit(error.exit_code())
        }
    }
}

fn flag_from_environment(arg: &Arg) -> Option<String> {
    let value = std::env::var_os(arg.get_env()?)?;
    Some(format!("--{}={}", arg.get_long()?, tidy(&value.to_string_lossy())?))
}

/// Drops what editors and env files add to a value. A blank one means that none was given.
fn tidy(value: &str) -> Option<&str> {
    let value = value.trim_start_matches('\u{feff}').trim();
    let unquoted = ['"', '\''].iter().find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote));
    Some(unquoted.unwrap_or(value).trim()).filter(|value| !value.is_empty())
}

fn name_variables(command: &Command, error: &clap::Error) {
    let at_fault = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    for arg in command.get_arguments() {
        if let (Some(flag), Some(variable)) = (arg.get_long(), arg.get_env())
            && at_fault.contains(&format!("--{flag} "))
        {
            eprintln!("--{flag} is also set by {}", variable.display());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_value_means_the_clean_one() {
        for saved in ["60", " 60\r\n", "\u{feff}60", "\"60\"", "' 60 '"] {
            assert_eq!(tidy(saved), Some("60"));
        }
        assert_eq!(tidy(" \n"), None);
        assert_eq!(tidy("\"\""), None);
    }
}
