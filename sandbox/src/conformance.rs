//! Runs the Gateway API's own conformance suite against a sandbox.

use std::ffi::OsString;

use clap::{Args, ValueEnum};

use crate::{
    fixed,
    setup::{GatewayApi, Setup},
};

/// Each asks for the listener's own certificate, which no visitor through Cloudflare is shown.
const NEED_THE_CERTIFICATE: &str = "HTTPRouteHTTPSListener,HTTPRouteRedirectPortAndScheme,BackendTLSPolicy";
/// Cloudflare takes no HTTP/2 without TLS, in which the suite also speaks gRPC. It ends TLS itself, and does not listen
/// on the suite's port 8090.
const NOT_AT_THE_EDGE: [&str; 5] = [
    "HTTPRouteBackendProtocolH2C",
    "GRPCRoute",
    "GRPCRouteNamedRouteRule",
    "GatewayHTTPSListenerDetectMisdirectedRequests",
    "HTTPRouteParentRefPort",
];
const CORE: &str = "Gateway,HTTPRoute,HTTPRouteRetry,ReferenceGrant";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Way {
    /// At each Gateway's address inside the cluster
    Cluster,
    /// Through the simulated edge and real cloudflared
    Edge,
}

#[derive(Args, Clone, Default)]
pub struct Options {
    /// Run it this way alone [default: both]
    #[arg(long)]
    pub way: Option<Way>,
    /// Leave out the extended features but HTTPRouteRetry, and write no report
    #[arg(long)]
    pub core: bool,
    /// Run this test alone, such as HTTPRouteWeight, and write no report
    #[arg(long, value_name = "NAME")]
    pub test: Option<String>,
    /// Install the standard CRDs in place of the experimental, and write no report
    #[arg(long)]
    pub standard: bool,
}

impl Options {
    pub fn ways(&self) -> Vec<Way> {
        self.way.map_or_else(|| vec![Way::Cluster, Way::Edge], |way| vec![way])
    }

    pub fn setup(&self, way: Way) -> Setup {
        let gateway_api = if self.standard { GatewayApi::Installed } else { GatewayApi::Experimental };
        Setup { gateway_api, ..way.setup() }
    }

    /// The command to run in a sandbox from [`Options::setup`], in the repository's root.
    pub fn command(&self, way: Way) -> Vec<OsString> {
        let mut flags =
            vec![format!("--gateway-class={}", fixed::GATEWAY_CLASS), "--cleanup-base-resources=false".into()];
        if way == Way::Edge {
            flags.extend([
                format!("--edge={}", fixed::EDGE_FOR_VISITORS),
                format!("--skip-tests={NEED_THE_CERTIFICATE}"),
            ]);
        }
        flags.extend(self.test.iter().map(|test| format!("--run-test={test}")));
        if self.test.is_none() && !self.core && !self.standard {
            flags.extend(way.report_flags());
        }
        let class = fixed::GATEWAY_CLASS;
        // The suite reads the features from the GatewayClass only if it is told of none.
        let features = match (self.core, way) {
            (true, _) => format!("--supported-features={CORE}"),
            (false, Way::Cluster) => String::new(),
            (false, Way::Edge) => {
                format!("--supported-features=$claimed --exempt-features={}", NOT_AT_THE_EDGE.join(","))
            }
        };
        let script = format!(
            r#"kubectl wait gatewayclass/{class} --for=condition=Accepted --timeout=60s
            claimed=$(kubectl get gatewayclass/{class} -o 'jsonpath={{.status.supportedFeatures[*].name}}' | tr ' ' ,)
            exec conformance.test --version="$(tunnel-operator --version | cut -d' ' -f2)" {features} "$@""#
        );
        let shell = ["sh", "-ec", &script, "sh", "--test.v", "--test.parallel=8"];
        shell.map(OsString::from).into_iter().chain(flags.into_iter().map(Into::into)).collect()
    }
}

impl Way {
    /// The suite has several Gateways share hostnames below example.com. Under another base domain
    /// none of them is public, so none is claimed.
    fn setup(self) -> Setup {
        let mut values = vec![
            format!("cloudflare.baseDomain={}", fixed::INTERNATIONAL_DOMAIN),
            "allowSelectorlessServices=true".into(),
        ];
        values.extend((self == Self::Cluster).then(|| "gateway.clusterAddresses={*}".into()));
        Setup { conformance: true, ..Setup::with_values(&values) }
    }

    fn report_flags(self) -> [String; 7] {
        let (mode, profiles) = match self {
            Self::Cluster => ("cluster-address", "GATEWAY-HTTP,GATEWAY-GRPC"),
            Self::Edge => ("simulated-edge", "GATEWAY-HTTP"),
        };
        [
            format!("--conformance-profiles={profiles}"),
            "--organization=tunnel-operator".into(),
            "--project=tunnel-operator".into(),
            "--url=README.md".into(),
            "--contact=README.md".into(),
            format!("--mode={mode}"),
            format!("--report-output=docs/conformance/{mode}.yaml"),
        ]
    }
}
