//! `check`: says what the operator would make of some Ingresses and routes. It changes nothing.

mod files;
mod live;

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Result, anyhow, ensure};
use crossterm::style::Color;

use super::{
    account::open_cluster,
    cluster::Connection,
    text::{self, Format, printable},
};
use crate::{
    controller::{Config, Settings},
    resource::InstallId,
    routing::check::{self, Input, Judgement, Report, Verdict},
};

/// What the chart sets.
const USUAL_FLAGS: [&str; 2] = ["--ingress-class=cloudflare-tunnel", "--gateway-class=cloudflare-tunnel"];

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// A file or a folder of manifests, or - for standard input. With it, no cluster is asked
    #[arg(short, long, value_name = "FILE", value_hint = clap::ValueHint::AnyPath, required_unless_present = "from_class")]
    filename: Vec<PathBuf>,
    /// The class of the Ingresses or Gateways that would move, such as nginx [default with -f: every class]
    #[arg(long, value_name = "CLASS")]
    from_class: Option<String>,
    /// Look in every namespace of the cluster
    #[arg(short = 'A', long, conflicts_with = "filename")]
    all_namespaces: bool,
    /// A flag of the operator's to judge by, such as allow-external-name-services=true
    #[arg(long, value_name = "NAME=VALUE")]
    setting: Vec<String>,
    /// How to print the verdicts
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
}

pub async fn run(args: Args, connection: &Connection) -> Result<()> {
    let outcome = if args.filename.is_empty() {
        live::check(&args, &open_cluster(connection, "check").await?).await?
    } else {
        let objects = files::read(&args.filename, connection.namespace.as_deref().unwrap_or("default"))?;
        check::run(&args.input(&connection.class, &[], objects)?).map_err(|why| anyhow!(why))?
    };
    let of_class = args.from_class.as_ref().map(|class| format!(" of class {class}")).unwrap_or_default();
    ensure!(!outcome.objects.is_empty(), "there is no Ingress or route{of_class} to check");
    match args.output {
        Format::Json => text::print_json(&outcome)?,
        Format::Table => print(&outcome)?,
    }
    let closed = outcome.objects.iter().filter(|it| it.verdict == Verdict::Closed).count();
    ensure!(closed == 0, "{closed} of {} would be closed, whole or in part", outcome.objects.len());
    Ok(())
}

impl Args {
    /// `install_flags` are those that the install has published. Nothing is taken to be missing from the cluster.
    fn input(&self, class: &str, install_flags: &[String], objects: Vec<serde_json::Value>) -> Result<Input> {
        let given = self.setting.iter().map(|setting| format!("--{}", setting.trim_start_matches('-')));
        let usual = USUAL_FLAGS.map(String::from).into_iter().chain([format!("--class-name={class}")]);
        let flags: Vec<String> = usual.chain(install_flags.iter().cloned()).chain(given).collect();
        let settings = Settings::from_flags(&flags).map_err(|error| {
            let why = error.to_string();
            let why = why.lines().next().unwrap_or_default().trim_start_matches("error: ");
            super::UsageError(format!("bad --setting: {why}"))
        })?;
        let from_class = self.from_class.clone();
        Ok(Input {
            knows_domains: !settings.domains.0.is_empty(),
            config: Config::new(settings, "check.invalid".parse()?, InstallId::derive(class, ""), String::new()),
            objects,
            moves_class: Box::new(move |class| from_class.as_ref().is_none_or(|from| from == class)),
            would_have: Box::new(|_| false),
        })
    }
}

fn print(Report { objects, assumed }: &Report) -> io::Result<()> {
    let mut stdout = io::stdout();
    for Judgement { object, verdict, findings, .. } in objects {
        let (mark, color, words) = match verdict {
            Verdict::Served => ("✓", Color::Green, "served as written"),
            Verdict::Different => ("!", Color::Yellow, "served with a difference"),
            Verdict::Closed => ("✗", Color::Red, "closed"),
        };
        writeln!(stdout, "{} {}: {words}", text::paint(mark, color, &io::stdout()), printable(&object.to_string()))?;
        for finding in findings {
            writeln!(stdout, "    {}: {}\n      {}", finding.reason, printable(&finding.cause), finding.remedy)?;
        }
    }
    if !assumed.is_empty() {
        let names: Vec<String> = assumed.iter().map(|name| printable(&name.to_string())).collect();
        writeln!(stdout, "\nNot seen, and taken to be sound: {}", names.join(", "))?;
    }
    Ok(())
}
