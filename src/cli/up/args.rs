//! The flags of `up`. The flags in [`AppArgs`] and [`TunnelArgs`] are also the keys of a tunnels.yaml.

use std::{ffi::OsString, path::PathBuf};

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;

use super::values::{self, AllowedVisitor, HostHeader};
use crate::{
    cli::{cloudflared, forwarding::Name, screen::Output, target},
    net::visitor,
    resource::{ServiceTarget, Ttl},
};

#[derive(clap::Args)]
pub struct Args {
    /// A port, HOST:PORT, a URL, unix:SOCKET, a folder, tcp PORT, or names in tunnels.yaml [default: all in
    /// tunnels.yaml]
    #[arg(value_name = "TARGET", conflicts_with_all = ["port", "service"], value_hint = clap::ValueHint::AnyPath)]
    pub words: Vec<String>,
    /// The port that your app listens on, in place of a target
    #[arg(short, long, value_parser = values::port_alone)]
    pub port: Option<u16>,
    /// A Service in the namespace, in place of a target
    #[arg(long, value_name = "NAME[:PORT]", value_parser = values::service, conflicts_with = "port")]
    pub service: Option<ServiceTarget>,
    /// The file that names several apps [default: tunnels.yaml, here or in a folder above]
    #[arg(short, long, alias = "config", value_hint = clap::ValueHint::FilePath, conflicts_with_all = ["port", "service"])]
    pub file: Option<PathBuf>,
    /// What naming no app means anyway. ngrok needs it
    #[arg(long, hide = true, conflicts_with_all = ["words", "port", "service"])]
    pub all: bool,
    #[command(flatten)]
    pub app: AppArgs,
    #[command(flatten)]
    pub tunnel: TunnelArgs,
    /// The inspector's port on 127.0.0.1, or the next free one
    #[arg(long, value_name = "PORT", default_value = "4040", value_parser = target::port, conflicts_with = "service")]
    pub inspect_port: u16,
    /// Let every user of this machine read the inspector, as a browser outside a container or WSL may need
    #[arg(long, conflicts_with_all = ["service", "no_inspect"])]
    pub inspect_shared: bool,
    /// Serve no inspector, and capture nothing
    #[arg(long, conflicts_with = "inspect_port")]
    pub no_inspect: bool,
    /// What to show [default: the dashboard on a terminal, otherwise plain]
    #[arg(short, long, value_enum, value_name = "FORMAT", ignore_case = true)]
    pub output: Option<Output>,
    /// Show cloudflared's log too
    #[arg(short, long)]
    pub verbose: bool,
    #[command(flatten)]
    pub cloudflared: cloudflared::Location,
    /// Run this once the URL serves, with the URL in $TUNNEL_URL. The tunnel ends with it, and its status is the exit
    /// code
    #[arg(last = true, value_name = "COMMAND", value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

/// The flags that act on HTTP messages, which `tcp` and `ssh` do not see.
const ONLY_FOR_HTTP: [&str; 13] = [
    "basic_auth",
    "basic_auth_file",
    "buffer_uploads",
    "cidr_allow",
    "cidr_deny",
    "edge_cache",
    "exempt",
    "host_header",
    "no_tls_verify",
    "request_header_add",
    "request_header_remove",
    "response_header_add",
    "response_header_remove",
];

/// Fits one argument's help to `http`.
pub fn describe_for_http(arg: clap::Arg) -> clap::Arg {
    match arg.get_id().as_str() {
        "words" => arg.help("A port, HOST:PORT, a URL, unix:SOCKET or a folder"),
        "file" => arg.hide(true),
        _ => arg,
    }
}

/// Fits one argument's help to `tcp` and `ssh`.
pub fn describe_for_stream(arg: clap::Arg) -> clap::Arg {
    match arg.get_id().as_str() {
        "words" => arg.help("A port, or HOST:PORT"),
        id if id == "file" || ONLY_FOR_HTTP.contains(&id) => arg.hide(true),
        _ => arg,
    }
}

const PROTECTION: &str = "Protection";
const HEADERS: &str = "Headers";

#[derive(clap::Args, Clone, Default, PartialEq)]
pub struct AppArgs {
    /// A slug such as my-app, or a full hostname [default: a random slug]
    #[arg(long, value_name = "NAME", aliases = ["domain", "subdomain", "hostname"], value_parser = values::name)]
    pub url: Option<Name>,
    /// Let Cloudflare cache scripts, styles and images, as it does for a Service. Nothing behind a login or a password
    /// is cached
    #[arg(long)]
    pub edge_cache: bool,
    /// Send a chunked upload of up to 32 MiB with its length, for a server that cannot read chunks
    #[arg(long)]
    pub buffer_uploads: bool,
    /// Accept any certificate from an https target on another machine
    #[arg(long, alias = "insecure")]
    pub no_tls_verify: bool,
    /// `rewrite` shows your app its own address, in Host, Origin and Referer, and visitors the public one [default:
    /// preserve]
    #[arg(long, value_name = "rewrite|preserve|HOST", value_parser = values::host_header, help_heading = HEADERS)]
    pub host_header: Option<HostHeader>,
    /// Set a header for your app; can be repeated, as the next three can
    #[arg(long, value_name = "NAME: VALUE", value_parser = values::header, help_heading = HEADERS)]
    pub request_header_add: Vec<(HeaderName, HeaderValue)>,
    /// Keep a header from your app
    #[arg(long, value_name = "NAME", value_parser = values::header_name, value_delimiter = ',', help_heading = HEADERS)]
    pub request_header_remove: Vec<HeaderName>,
    /// Set a header for visitors
    #[arg(long, value_name = "NAME: VALUE", value_parser = values::header, help_heading = HEADERS)]
    pub response_header_add: Vec<(HeaderName, HeaderValue)>,
    /// Keep a header from visitors
    #[arg(long, value_name = "NAME", value_parser = values::header_name, value_delimiter = ',', help_heading = HEADERS)]
    pub response_header_remove: Vec<HeaderName>,
    /// Ask for a password, which is $KUBECTL_TUNNEL_PASSWORD unless it is given here; can be repeated
    // Parsed later, since clap's error for a bad value would print the password.
    #[arg(long, value_name = "USER[:PASSWORD]", alias = "auth", help_heading = PROTECTION)]
    pub basic_auth: Vec<String>,
    /// The same, from a file with USER:PASSWORD on each line
    #[arg(long, value_name = "FILE", help_heading = PROTECTION)]
    pub basic_auth_file: Option<PathBuf>,
    /// Serve only visitors from these addresses or networks
    #[arg(long, value_name = "CIDR", value_parser = visitor::network, value_delimiter = ',', help_heading = PROTECTION)]
    pub cidr_allow: Vec<IpNet>,
    /// Serve no visitor from these
    #[arg(long, value_name = "CIDR", value_parser = visitor::network, value_delimiter = ',', help_heading = PROTECTION)]
    pub cidr_deny: Vec<IpNet>,
    /// A path that needs no login or password, such as /webhook, with all below it
    #[arg(long, value_name = "PATH", value_parser = values::exempt_path, value_delimiter = ',', help_heading = PROTECTION)]
    pub exempt: Vec<String>,
}

#[derive(clap::Args, Clone, Default)]
pub struct TunnelArgs {
    /// Require a Cloudflare Access login, and let in this address or @domain; can be repeated
    #[arg(long, value_name = "EMAIL|@DOMAIN", alias = "oauth-allow-email", value_delimiter = ',', help_heading = PROTECTION)]
    pub allow: Vec<AllowedVisitor>,
    /// Require that login too, and let in the Access group of this name or id; can be repeated
    #[arg(long, value_name = "GROUP", help_heading = PROTECTION)]
    pub allow_group: Vec<String>,
    /// The same for a group at an identity provider, such as Okta/Engineering
    #[arg(long, value_name = "PROVIDER/GROUP", help_heading = PROTECTION)]
    pub allow_idp_group: Vec<String>,
    /// Require that login too, and let in a machine with the Access service token of this id
    #[arg(long, value_name = "ID", value_delimiter = ',', help_heading = PROTECTION)]
    pub service_token: Vec<String>,
    /// End the tunnel after this long, such as 2h or 1h30m
    #[arg(long, value_name = "TIME")]
    pub ttl: Option<Ttl>,
    /// How long the tunnel outlives its last heartbeat, from 3s to 30d [default: the operator's]
    #[arg(long, value_name = "TIME", value_parser = values::lease_seconds)]
    pub lease: Option<u32>,
}

impl TunnelArgs {
    pub fn has_login(&self) -> bool {
        self.allow.len() + self.allow_group.len() + self.allow_idp_group.len() + self.service_token.len() > 0
    }

    /// Fills unset flags from `fallback`. The login flags are taken as a group, never merged.
    pub fn or(self, fallback: Self) -> Self {
        let ttl = self.ttl.clone().or(fallback.ttl.clone());
        let lease = self.lease.or(fallback.lease);
        let login = if self.has_login() { self } else { fallback };
        Self { ttl, lease, ..login }
    }
}
