//! The options of `up`, gathered from the flags or a tunnels.yaml and validated before anything is started.

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use http::header::HOST;

use super::{
    args::{AppArgs, Args, TunnelArgs},
    file::{self, Project, RequestedApp},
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

pub struct Options {
    pub tunnel: TunnelArgs,
    /// The first host becomes the Tunnel's `slug` or `hostname`.
    pub hosts: Vec<VirtualHost>,
    /// Set by `--service`. There is then one host, with no apps.
    pub service: Option<ServiceOptions>,
    /// The seed of the random slugs.
    pub seed: String,
}

pub struct ServiceOptions {
    pub target: ServiceTarget,
    /// The Host header that the Service receives.
    pub host_header: Option<HostHeader>,
}

/// One public hostname, and the apps behind it.
pub struct VirtualHost {
    pub name: Name,
    /// Sorted with the longest path first.
    pub apps: Vec<Settings>,
    /// Paths that need no login.
    pub exempt: Vec<String>,
}

impl Options {
    /// `protocol` is set by the `http`, `tcp` and `ssh` commands, and is None for `up`.
    pub fn new(args: &Args, protocol: Option<Scheme>) -> Result<Self> {
        let seed = uuid::Uuid::new_v4().to_string();
        let options = match &args.service {
            Some(service) => {
                // HTTP is the default, so the spec leaves it out.
                let scheme = protocol.filter(|&scheme| scheme != Scheme::Http);
                Self::for_service(args, ServiceTarget { scheme, ..service.clone() }, seed)?
            }
            None => {
                let (apps, tunnel) = requested_apps(args, protocol, &env::current_dir().unwrap_or_default())?;
                Self { hosts: group_by_hostname(apps, &tunnel, &seed)?, tunnel, service: None, seed }
            }
        };
        let is_an_id = |text: &String| text.trim().len() == 36 && uuid::Uuid::try_parse(text.trim()).is_ok();
        ensure!(
            options.tunnel.service_token.iter().all(is_an_id),
            "--service-token takes a token's id, a UUID; never its client id or secret"
        );
        let has_provider = |text: &String| text.trim().trim_matches('/').contains('/');
        ensure!(
            options.tunnel.allow_idp_group.iter().all(has_provider),
            "--allow-idp-group takes PROVIDER/GROUP, such as Okta/Engineering"
        );
        Ok(options)
    }

    fn for_service(args: &Args, service: ServiceTarget, seed: String) -> Result<Self> {
        let AppArgs { url, host_header, exempt, .. } = args.app.clone();
        let other_flags = AppArgs { url: None, host_header: None, exempt: Vec::new(), ..args.app.clone() };
        ensure!(
            other_flags == AppArgs::default(),
            "a Service's requests do not pass this machine, so --service takes only --url, --host-header, --allow, --allow-group, --allow-idp-group, --service-token, --exempt, --ttl and --lease"
        );
        ensure!(exempt.is_empty() || args.tunnel.has_login(), "--exempt needs --allow or --service-token");
        let host = VirtualHost {
            name: url.unwrap_or_else(|| Name::Slug(Slug::from_seed(&seed, 0))),
            apps: Vec::new(),
            exempt,
        };
        Ok(Self {
            tunnel: args.tunnel.clone(),
            hosts: vec![host],
            service: Some(ServiceOptions { target: service, host_header }),
            seed,
        })
    }
}

/// The apps to serve and the flags of the whole tunnel, from a tunnels.yaml or else from the command line.
fn requested_apps(
    args: &Args,
    protocol: Option<Scheme>,
    working_dir: &Path,
) -> Result<(Vec<RequestedApp>, TunnelArgs)> {
    if let Some((project, path)) = chosen_project(args, protocol, working_dir)? {
        ensure!(
            args.app == AppArgs::default(),
            "with {}, flags for an app go in that file, under the same names",
            path.display()
        );
        let apps = project.select_apps(&args.words).with_context(|| path.display().to_string())?;
        return Ok((apps, args.tunnel.clone().or(project.tunnel)));
    }
    ensure!(args.file.is_none(), "--file goes with `kubectl tunnel up`");
    let app = RequestedApp {
        name: Forward::UNNAMED.into(),
        target: command_line_target(args, protocol, working_dir)?,
        path: String::new(),
        strips_path: false,
        args: args.app.clone(),
    };
    Ok((vec![app], args.tunnel.clone()))
}

/// The protocol that the first word names, as in `up tcp 5432`.
fn leading_protocol(args: &Args) -> Option<Scheme> {
    target::protocol(args.words.first()?)
}

/// The tunnels.yaml and its path, unless the command line gives a target of its own.
fn chosen_project(args: &Args, protocol: Option<Scheme>, working_dir: &Path) -> Result<Option<(Project, PathBuf)>> {
    let Some(path) = args.file.clone().or_else(|| file::find(working_dir)) else { return Ok(None) };
    if args.port.is_some() || protocol.is_some() {
        return Ok(None);
    }
    let project = Project::read(&path).with_context(|| path.display().to_string());
    if args.words.is_empty() || args.file.is_some() {
        return Ok(Some((project?, path)));
    }
    let starts_with_protocol = leading_protocol(args).is_some();
    match project {
        Ok(project) => {
            // An app may be called `tcp`, so a leading protocol names an app only if every other word does too.
            let is_app = |word: &String| project.has(word);
            let are_app_names =
                if starts_with_protocol { args.words.iter().all(is_app) } else { args.words.iter().any(is_app) };
            Ok(are_app_names.then_some((project, path)))
        }
        // A broken file matters only if the words are not a target either.
        Err(error) if !starts_with_protocol && Target::parse(&args.words[0], None, working_dir).is_err() => Err(error),
        Err(_) => Ok(None),
    }
}

fn command_line_target(args: &Args, protocol: Option<Scheme>, working_dir: &Path) -> Result<Target> {
    let (protocol, words) = match leading_protocol(args) {
        Some(leading) => (Some(leading), &args.words[1..]),
        None => (protocol, &args.words[..]),
    };
    match (args.port, words) {
        (Some(port), _) => Target::parse(&port.to_string(), protocol, working_dir),
        (None, [word]) => reject_ambiguous_folder(word, Target::parse(word, protocol, working_dir)?, working_dir),
        (None, []) if protocol == Some(Scheme::Ssh) => Target::parse("22", protocol, working_dir),
        (None, []) => {
            bail!("say what to serve, as in `kubectl tunnel up 3000` or `--service web`, or write a tunnels.yaml")
        }
        (None, _) => bail!("give one target; to serve several, name them in a tunnels.yaml"),
    }
}

/// Beside a tunnels.yaml, `web` more likely means an app than its source folder.
/// The source must not be published by mistake.
fn reject_ambiguous_folder(word: &str, target: Target, working_dir: &Path) -> Result<Target> {
    let is_bare = matches!(target, Target::Folder(_)) && !word.trim().contains(['/', ':']) && word.trim() != ".";
    let Some(path) = file::find(working_dir).filter(|_| is_bare) else { return Ok(target) };
    Project::read(&path).with_context(|| path.display().to_string())?;
    bail!("for an app of {}, use `kubectl tunnel up NAME`; for the folder, write ./{word}", path.display())
}

/// An app with a path and no URL joins the app that serves the root path. Any other app with no URL gets a random slug.
fn group_by_hostname(mut apps: Vec<RequestedApp>, tunnel: &TunnelArgs, seed: &str) -> Result<Vec<VirtualHost>> {
    let root_apps = apps.iter().filter(|app| app.path.is_empty() && !app.target.is_stream()).count();
    let mut random_names = (0..).map(|index| Name::Slug(Slug::from_seed(seed, index)));
    // HTTP apps at the root path come first, so that the first host is the one to join.
    apps.sort_by_key(|app| (app.target.is_stream(), !app.path.is_empty()));
    let mut hosts: Vec<VirtualHost> = Vec::new();
    for app in apps {
        let joins_root = app.args.url.is_none() && !app.path.is_empty() && !app.target.is_stream();
        ensure!(
            !joins_root || root_apps <= 1,
            "{} has a path, and several apps could have the rest: give it and one of them the same url",
            app.name
        );
        let name = match (&app.args.url, hosts.first()) {
            (Some(url), _) => url.clone(),
            (None, Some(root_host)) if joins_root => root_host.name.clone(),
            (None, _) => random_names.next().context("there are too many apps")?,
        };
        match hosts.iter_mut().find(|host| host.name == name) {
            Some(host) => host.add(app, tunnel)?,
            None => {
                let mut host = VirtualHost { name, apps: Vec::new(), exempt: Vec::new() };
                host.add(app, tunnel)?;
                hosts.push(host);
            }
        }
    }
    check_hostnames(&hosts)?;
    Ok(hosts)
}

impl VirtualHost {
    /// Fails if another app has the same path. A tcp or ssh app needs a hostname to itself.
    fn add(&mut self, app: RequestedApp, tunnel: &TunnelArgs) -> Result<()> {
        let (name, app_name) = (&self.name, app.name.clone());
        let collides = |other: &&Settings| other.path == app.path || other.target.is_stream() || app.target.is_stream();
        if let Some(other) = self.apps.iter().find(collides) {
            bail!(
                "{} and {app_name} would both answer at {name}{}: give one another url or path",
                other.name,
                app.path
            );
        }
        if !app.target.is_stream() {
            self.exempt.extend_from_slice(&app.args.exempt);
        }
        let mut settings = proxy_settings(app, tunnel);
        if app_name != Forward::UNNAMED {
            settings = settings.with_context(|| format!("in {app_name}"));
        }
        self.apps.push(settings?);
        self.apps.sort_by_key(|app| std::cmp::Reverse(app.path.len()));
        Ok(())
    }
}

fn check_hostnames(hosts: &[VirtualHost]) -> Result<()> {
    // If a slug and a full hostname are the same name, the operator serves only one of the two hosts,
    // perhaps the one that asks for no password.
    for host in hosts {
        let Name::Hostname(hostname) = &host.name else { continue };
        let is_alike =
            |other: &VirtualHost| matches!(&other.name, Name::Slug(slug) if slug.as_str() == hostname.first_label());
        ensure!(
            !hosts.iter().any(is_alike),
            "{} and {hostname} may be one name: write both in full",
            hostname.first_label()
        );
    }
    ensure!(
        hosts.len() <= 1 + LocalTarget::MAX_MORE_HOSTNAMES,
        "a tunnel has at most {} hostnames: give some apps a path instead",
        1 + LocalTarget::MAX_MORE_HOSTNAMES
    );
    Ok(())
}

fn proxy_settings(app: RequestedApp, tunnel: &TunnelArgs) -> Result<Settings> {
    let RequestedApp { name, target, path, strips_path, mut args } = app;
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
    let is_exempt_without_auth = !args.exempt.is_empty() && users.is_empty() && !tunnel.has_login();
    ensure!(!is_exempt_without_auth, "--exempt needs --allow, --service-token or --basic-auth");
    ensure!(!args.request_header_remove.contains(&HOST), "a request needs its Host: change it with --host-header");
    // As in ngrok, adding a Host header means the same as --host-header.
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
        // The file server strips a folder's prefix itself.
        strips_path: strips_path && !matches!(target, Target::Folder(_)),
    };
    Ok(Settings { name, target, path, changes, guard, skips_tls_verify: args.no_tls_verify })
}
