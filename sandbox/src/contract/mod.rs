//! What the operator assumes of Cloudflare's API, as checks that run against the simulation or a
//! real account. Everything that they make bears one random label, and only that is deleted.

mod access;
mod api;
mod cache;
mod records;
mod tunnels;

use std::process::ExitCode;

use anyhow::Result;
use tokio::signal::ctrl_c;

pub use self::api::Account;
use self::api::Api;
use crate::exit::INTERRUPTED;

/// Prints each outcome as it comes, and counts them.
#[derive(Default)]
struct Report {
    held: usize,
    broken: usize,
    skipped: usize,
}

impl Report {
    async fn check<T>(&mut self, assumption: &str, check: impl Future<Output = Result<T>>) -> Option<T> {
        match check.await {
            Ok(value) => {
                self.held += 1;
                println!("held     {assumption}");
                Some(value)
            }
            Err(error) => {
                self.broken += 1;
                println!("BROKEN   {assumption}\n         {}", format!("{error:#}").escape_debug());
                None
            }
        }
    }

    fn skip(&mut self, group: &str, why: &str) {
        self.skipped += 1;
        println!("skipped  {group}: {}", why.escape_debug());
    }
}

pub async fn run(account: Account) -> Result<ExitCode> {
    let (api, mut report) = (Api::open(account).await?, Report::default());
    println!("Everything made in zone {} is named after {}.", api.zone["name"], api.label);
    let checks = async {
        tunnels::check(&api, &mut report).await;
        records::check(&api, &mut report).await;
        cache::check(&api, &mut report).await;
        access::check(&api, &mut report).await;
    };
    let was_interrupted = tokio::select! {
        () = checks => false,
        _ = ctrl_c() => true,
    };
    api.clean_up().await?;
    let Report { held, broken, skipped } = report;
    println!("{held} assumptions held, {broken} did not, and {skipped} groups were skipped. Nothing is left behind.");
    Ok(if was_interrupted { INTERRUPTED.into() } else { ExitCode::from(u8::from(broken > 0)) })
}
