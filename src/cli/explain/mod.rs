//! `explain`: follows one URL from its DNS record to its backend.

mod statuses;

use anyhow::{Context, Result, bail};
use http::{HeaderName, HeaderValue, Method};
use url::Url;

use super::{account::Account, cluster::Cluster, findings, history::History, text::Format};
use crate::{
    resource::Hostname,
    wire::{Check, Finding, Question},
};

#[derive(clap::Args)]
pub struct Args {
    /// Such as https://shop.example.com/cart
    #[arg(value_parser = parse_url)]
    url: Url,
    /// The method of the request to follow
    #[arg(short = 'X', long, value_parser = parse_method, default_value = "GET")]
    method: Method,
    /// A header of that request, as 'Name: value'. Repeat it for more
    #[arg(short = 'H', long, value_parser = parse_header)]
    header: Vec<(String, String)>,
    /// How to print the findings
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(Args { url, method, header, output }: Args, cluster: Cluster) -> Result<()> {
    let hostname: Hostname = url.host_str().unwrap_or_default().parse()?;
    let question = Question { url: url.into(), method: method.to_string(), headers: header };
    let objects = statuses::at(&cluster, &hostname).await?;
    let account = Account::Cluster(cluster);
    let history = History::open(&account).await?;
    let followed = history.explain(&question).await?;

    // A status may tell of another path than the URL's.
    let is_url_sound = followed.as_ref().is_some_and(|checks| !checks.iter().any(|it| it.finding.is_failure()));
    let statuses: Vec<Check> = objects.iter().flat_map(|object| object.checks(is_url_sound)).collect();
    let checks = match followed {
        Some(checks) => [checks, statuses].concat(),
        None if statuses.iter().any(|check| check.finding.is_failure()) => statuses,
        None => {
            let unfollowed = unfollowed(&hostname, account.namespace(), !objects.is_empty(), history.reads_namespace());
            [statuses, vec![unfollowed.of("route")]].concat()
        }
    };
    findings::print(&checks, output)?;
    match checks.iter().find(|check| check.finding.is_failure()) {
        Some(Check { check, finding: Finding::Failed { detail, .. } }) => bail!("{check}: {detail}"),
        _ => Ok(()),
    }
}

/// Why the operator has not followed the URL.
fn unfollowed(hostname: &Hostname, namespace: &str, has_objects: bool, has_key: bool) -> Finding {
    match (has_objects, has_key) {
        (true, false) => Finding::Warning {
            detail: "only the statuses were read".into(),
            fix: format!("Those who may read Secrets in namespace {namespace} see its rules and backends too."),
        },
        (true, true) => Finding::failed(
            format!("no tunnel serves {hostname} for namespace {namespace}"),
            "Check the class of an Ingress, or the parentRefs of a route.",
        ),
        (false, _) => Finding::failed(
            format!("no Tunnel, Ingress or route that you may list in namespace {namespace} has {hostname}"),
            "Choose another namespace with -n.",
        ),
    }
}

fn parse_url(text: &str) -> Result<Url> {
    let text = text.trim();
    let has_scheme = text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?']));
    let mut url = Url::parse(&if has_scheme { text.into() } else { format!("https://{text}") })?;
    if !["http", "https"].contains(&url.scheme()) {
        bail!("expected an http or https URL");
    }
    url.host_str().unwrap_or_default().parse::<Hostname>()?;
    url.set_fragment(None);
    Ok(url)
}

fn parse_method(text: &str) -> Result<Method> {
    Ok(text.to_uppercase().parse()?)
}

fn parse_header(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once(':').context("expected 'Name: value'")?;
    HeaderValue::from_str(value)?;
    Ok((name.trim().parse::<HeaderName>()?.to_string(), value.trim().into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_read_as_people_paste_it() {
        for typed in ["shop.example.com/a?to=http://b", " HTTPS://Shop.Example.com/a?to=http://b#top "] {
            assert_eq!(parse_url(typed).unwrap().as_str(), "https://shop.example.com/a?to=http://b");
        }
        assert!(parse_url("ssh://shop.example.com").is_err() && parse_url("shop").is_err());
    }
}
