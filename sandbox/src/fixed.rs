//! Addresses, names and credentials. Each sandbox has its own network, so all use the same.

use std::net::{Ipv4Addr, SocketAddrV4};

pub const ACCOUNT_ID: &str = "acc0acc0acc0acc0acc0acc0acc0acc0";
pub const API_TOKEN: &str = "sandbox-api-token-0123456789abcdefghijkl";
/// Always valid, and its calls are never logged, limited or made to fail.
pub const DASHBOARD_TOKEN: &str = "sandbox-dashboard-0123456789abcdefghijkl";

pub const BASE_DOMAIN: &str = "example.com";
pub const ZONE_ID: &str = "c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0c0";
pub const OTHER_DOMAIN: &str = "example.org";
pub const OTHER_ZONE_ID: &str = "d1d1d1d1d1d1d1d1d1d1d1d1d1d1d1d1";
/// `bücher.example`, as DNS has it.
pub const INTERNATIONAL_DOMAIN: &str = "xn--bcher-kva.example";
pub const INTERNATIONAL_ZONE_ID: &str = "e2e2e2e2e2e2e2e2e2e2e2e2e2e2e2e2";

/// The domain of the account's Access team.
pub const ACCESS_DOMAIN: &str = "sandbox.cloudflareaccess.com";
/// A visitor who sends this header has logged in to Access with the address that it holds.
pub const LOGIN_HEADER: &str = "sandbox-login";
/// The hostname at which they did so, if it is not the one that they ask for.
pub const LOGIN_PLACE_HEADER: &str = "sandbox-login-at";

/// The Helm release, and its Deployment and Service.
pub const RELEASE: &str = "tunnel-operator";
pub const RELEASE_NAMESPACE: &str = "tunnel-system";
pub const GATEWAY_CLASS: &str = "cloudflare-tunnel";
/// The cluster's default.
pub const STORAGE_CLASS: &str = "standard";
/// The tag of the operator's image that runs an earlier release. Any other runs the working tree.
pub const RELEASED_TAG: &str = "released";

pub(crate) const NODE_NAME: &str = "sandbox";
/// The first address of the pods' /16.
pub const NODE_IP: Ipv4Addr = Ipv4Addr::new(10, 244, 0, 1);
pub(crate) const SERVICE_RANGE: &str = "10.96.0.0/16";

pub(crate) const API_SERVER: SocketAddrV4 = SocketAddrV4::new(NODE_IP, 16443);
pub(crate) const KUBELET: SocketAddrV4 = SocketAddrV4::new(NODE_IP, 10250);
/// The address of the `kubernetes` Service, where pods look for the API server.
pub(crate) const GATEWAY: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 96, 0, 1), 443);
pub(crate) const DNS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 96, 0, 10), 53);
/// The name server of every zone.
pub(crate) const NAME_SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 0, 0, 3), 53);
pub(crate) const NAME_SERVER_NAME: &str = "ns.sandbox.test";

pub(crate) const ETCD: SocketAddrV4 = loopback(23790);
pub(crate) const CLOUDFLARE: SocketAddrV4 = loopback(18787);
pub(crate) const CONTROL: SocketAddrV4 = loopback(18788);
pub(crate) const EDGE_FOR_VISITORS: SocketAddrV4 = loopback(18080);
pub(crate) const EDGE_FOR_CONNECTORS: SocketAddrV4 = SocketAddrV4::new(NODE_IP, 7844);
/// Where cloudflared fetches the team's keys.
pub(crate) const ACCESS: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 96, 0, 11), 443);

/// The lines that every `/etc/hosts` here has.
pub(crate) fn hosts() -> String {
    format!("127.0.0.1 localhost\n{} {ACCESS_DOMAIN}\n{} {NAME_SERVER_NAME}\n", ACCESS.ip(), NAME_SERVER.ip())
}

pub fn cloudflare_url() -> String {
    format!("http://{CLOUDFLARE}/client/v4")
}

const fn loopback(port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::LOCALHOST, port)
}
