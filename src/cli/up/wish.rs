//! What the flags or a tunnels.yaml ask for, checked before anything is started.

use std::{env, path::Path};

use anyhow::{Context, Result, bail, ensure};
use http::header::HOST;

use super::{
    args::{AppArgs, Args, TunnelArgs},
    file::{self, Entry, Project},
    passwords,
    values::{self, HostHeader},
};
use crate::{
    cli::{
        forwarding::{Forward, Name},
        proxy::{Changes, Guard, HeaderChanges, Settings},
        target::{self, Target},
    },
    resource::{LocalTarget, Scheme, ServiceTarget, Slug},
};

pub struct Wish {
    pub tunnel: TunnelArgs,
    /// The first has the Tunnel's own name.
    pub sites: Vec<Site>,
    /// With the Host header that it is to get. Then the one site has no apps.
    pub service: Option<(ServiceTarget, Option<HostHeader>)>,
    /// What the random slugs were drawn from.
    pub seed: String,
}

/// One public hostname.
pub struct Site {
    pub name: Name,
    /// The longest path first.
    pub apps: Vec<Settings>,
    pub exempt: Vec<String>,
}

impl Wish {
    /// `said` is the protocol that the command is named after.
    pub fn new(args: &Args, said: Option<Scheme>) -> Result<Self> {
        let seed = uuid::Uuid::new_v4().to_string();
        let wish = match &args.service {
            Some(service) => Self::of_service(
                args,
                ServiceTarget { scheme: said.filter(|&it| it != Scheme::Http), ..service.clone() },
                seed,
            )?,
            None => {
                let (entries, tunnel) = entries(args, said, &env::current_dir().unwrap_or_default())?;
                Self { sites: sites(entries, &tunnel, &seed)?, tunnel, service: None, seed }
            }
        };
        let is_an_id = |text: &String| text.trim().len() == 36 && uuid::Uuid::try_parse(text.trim()).is_ok();
        ensure!(
            wish.tunnel.service_token.iter().all(is_an_id),
            "--service-token takes a token's id, a UUID; never its client id or secret"
        );
        let has_provider = |text: &String| text.trim().trim_matches('/').contains('/');
        ensure!(
            wish.tunnel.allow_idp_group.iter().all(has_provider),
            "--allow-idp-group takes PROVIDER/GROUP, such as Okta/Engineering"
        );
        Ok(wish)
    }

    fn of_service(args: &Args, service: ServiceTarget, seed: String) -> Result<Self> {
        let AppArgs { url, host_header, exempt, .. } = args.app.clone();
        let rest = AppArgs { url: None, host_header: None, exempt: Vec::new(), ..args.app.clone() };
        ensure!(
            rest == AppArgs::default(),
            "a Service's requests do not pass this machine, so --service takes only --url, --host-header, --allow, --allow-group, --allow-idp-group, --service-token, --exempt, --ttl and --lease"
        );
        ensure!(exempt.is_empty() || args.tunnel.has_login(), "--exempt needs --allow or --service-token");
        let site = Site { name: url.unwrap_or_else(|| Name::Slug(Slug::drawn(&seed, 0))), apps: Vec::new(), exempt };
        Ok(Self { tunnel: args.tunnel.clone(), sites: vec![site], service: Some((service, host_header)), seed })
    }
}

fn entries(args: &Args, said: Option<Scheme>, here: &Path) -> Result<(Vec<Entry>, TunnelArgs)> {
    let first = args.words.first().and_then(|word| target::protocol(word));
    let path = args.file.clone().or_else(|| file::find(here)).filter(|_| args.port.is_none() && said.is_none());
    let project = path.as_ref().map(|path| Project::read(path).with_context(|| path.display().to_string()));
    let project = match project {
        Some(project) if args.words.is_empty() || args.file.is_some() => Some(project?),
        Some(Ok(project))
            if args.words.iter().any(|word| project.has(word))
                && (first.is_none() || args.words.iter().all(|it| project.has(it))) =>
        {
            Some(project)
        }
        // A broken file matters only if the words are no target either.
        Some(Err(error)) if first.is_none() && Target::parse(&args.words[0], None, here).is_err() => return Err(error),
        _ => None,
    };
    if let Some((project, path)) = project.zip(path) {
        ensure!(
            args.app == AppArgs::default(),
            "with {}, flags for an app go in that file, under the same names",
            path.display()
        );
        let entries = project.entries(&args.words).with_context(|| path.display().to_string())?;
        return Ok((entries, args.tunnel.clone().or(project.tunnel)));
    }
    ensure!(args.file.is_none(), "--file goes with `kubectl tunnel up`");
    let target = match (args.port, &args.words[usize::from(first.is_some())..], first.or(said)) {
        (Some(port), _, None) => Target::port(port),
        (Some(port), _, said) => Target::parse(&port.to_string(), said, here)?,
        (None, [word], said) => unless_an_app(word, Target::parse(word, said, here)?, here)?,
        (None, [], Some(Scheme::Ssh)) => Target::parse("22", Some(Scheme::Ssh), here)?,
        (None, [], _) => {
            bail!("say what to serve, as in `kubectl tunnel up 3000` or `--service web`, or write a tunnels.yaml")
        }
        (None, ..) => bail!("give one target; to serve several, name them in a tunnels.yaml"),
    };
    Ok((
        vec![Entry {
            name: Forward::UNNAMED.into(),
            target,
            path: String::new(),
            strips_path: false,
            args: args.app.clone(),
        }],
        args.tunnel.clone(),
    ))
}

/// Beside a tunnels.yaml, `web` is more likely an app than its source, which must not be published by a slip.
fn unless_an_app(word: &str, target: Target, here: &Path) -> Result<Target> {
    let is_bare = matches!(target, Target::Folder(_)) && !word.trim().contains(['/', ':']) && word.trim() != ".";
    let Some(path) = file::find(here).filter(|_| is_bare) else { return Ok(target) };
    Project::read(&path).with_context(|| path.display().to_string())?;
    bail!("for an app of {}, use `kubectl tunnel up NAME`; for the folder, write ./{word}", path.display())
}

/// An app with a path and no URL joins the one that has the root. Any other without a URL gets a random one.
fn sites(mut entries: Vec<Entry>, tunnel: &TunnelArgs, seed: &str) -> Result<Vec<Site>> {
    let is_root = |entry: &Entry| entry.path.is_empty() && !entry.target.is_stream();
    let (roots, mut drawn) =
        (entries.iter().filter(|it| is_root(it)).count(), (0..).map(|index| Name::Slug(Slug::drawn(seed, index))));
    entries.sort_by_key(|entry| (entry.target.is_stream(), !entry.path.is_empty()));
    let mut sites: Vec<Site> = Vec::new();
    for entry in entries {
        let joins = entry.args.url.is_none() && !entry.path.is_empty() && !entry.target.is_stream();
        ensure!(
            !joins || roots <= 1,
            "{} has a path, and several apps could have the rest: give it and one of them the same url",
            entry.name
        );
        let joined = sites.first().map(|site| site.name.clone()).filter(|_| joins);
        let name = entry.args.url.clone().or(joined).or_else(|| drawn.next()).context("there are too many apps")?;
        let index = sites.iter().position(|site| site.name == name).unwrap_or_else(|| {
            sites.push(Site { name: name.clone(), apps: Vec::new(), exempt: Vec::new() });
            sites.len() - 1
        });
        let (site, own) = (&mut sites[index], entry.name.clone());
        if let Some(other) =
            site.apps.iter().find(|it| it.path == entry.path || it.target.is_stream() || entry.target.is_stream())
        {
            bail!("{} and {own} would both answer at {name}{}: give one another url or path", other.name, entry.path);
        }
        site.exempt.extend(entry.args.exempt.iter().filter(|_| !entry.target.is_stream()).cloned());
        let settings = settings(entry, tunnel);
        site.apps.push(if own == Forward::UNNAMED {
            settings?
        } else {
            settings.with_context(|| format!("in {own}"))?
        });
        site.apps.sort_by_key(|app| std::cmp::Reverse(app.path.len()));
    }
    // The operator would serve only one of the two, and it may be the one that asks for no password.
    for site in &sites {
        let Name::Hostname(hostname) = &site.name else { continue };
        let is_alike =
            |other: &Site| matches!(&other.name, Name::Slug(slug) if slug.as_str() == hostname.first_label());
        ensure!(
            !sites.iter().any(is_alike),
            "{} and {hostname} may be one name: write both in full",
            hostname.first_label()
        );
    }
    ensure!(
        sites.len() <= 1 + LocalTarget::MAX_MORE,
        "a tunnel has at most {} hostnames: give some apps a path instead",
        1 + LocalTarget::MAX_MORE
    );
    Ok(sites)
}

fn settings(Entry { name, target, path, strips_path, mut args }: Entry, tunnel: &TunnelArgs) -> Result<Settings> {
    let users = passwords::users(&args)?;
    if target.is_stream() {
        ensure!(path.is_empty(), "tcp and ssh have no paths");
        let is_guarded = !users.is_empty() || !args.cidr_allow.is_empty() || !args.cidr_deny.is_empty();
        ensure!(
            !is_guarded,
            "tcp and ssh can have no password or address list: protect them with --allow or --service-token"
        );
    }
    ensure!(!strips_path || !path.is_empty(), "strip-path needs a path, such as /api");
    let is_exempt_in_vain = !args.exempt.is_empty() && users.is_empty() && !tunnel.has_login();
    ensure!(!is_exempt_in_vain, "--exempt needs --allow, --service-token or --basic-auth");
    ensure!(!args.request_header_remove.contains(&HOST), "a request needs its Host: change it with --host-header");
    // ngrok's newer way to say --host-header.
    if let Some((_, value)) = args.request_header_add.extract_if(.., |(name, _)| *name == HOST).last() {
        args.host_header = Some(values::host_header(value.to_str()?)?);
    }
    let host = match args.host_header {
        None | Some(HostHeader::Preserve) => None,
        Some(HostHeader::Rewrite) => Some(target.authority()),
        Some(HostHeader::Fixed(host)) => Some(host),
    };
    let guard = Guard::new(&users, args.cidr_allow, args.cidr_deny, args.exempt);
    let changes = Changes {
        host,
        request: HeaderChanges { set: args.request_header_add, remove: args.request_header_remove },
        response: HeaderChanges { set: args.response_header_add, remove: args.response_header_remove },
        forbids_caching: !args.edge_cache || guard.is_some(),
        buffers_uploads: args.buffer_uploads,
        // A folder never sees its path.
        strips_path: strips_path && !matches!(target, Target::Folder(_)),
    };
    Ok(Settings { name, target, path, changes, guard, trusts_anyone: args.no_tls_verify })
}
