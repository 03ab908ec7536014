//! The OpenAPI document. `tunnel-operator openapi` prints it.

use utoipa::{
    OpenApi,
    openapi::{
        self, ContentBuilder, Ref, RefOr, ResponseBuilder,
        security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{error::Error, routes};
use crate::wire::TOKEN_HEADER;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "tunnel-operator",
        description = "Tunnels, their leases and their telemetry. An `{id}` is a tunnel's UID, hostname or slug."
    ),
    paths(
        routes::create::create,
        routes::list::list,
        routes::stop::stop,
        routes::heartbeat::heartbeat,
        routes::telemetry::upload,
        routes::telemetry::snapshots,
        routes::telemetry::metrics,
        routes::telemetry::requests,
        routes::telemetry::activity,
        routes::telemetry::requests_to_hostname,
        routes::explain::explain,
        routes::list::history,
        routes::audit::audit,
        routes::keys::request_key,
    ),
    components(schemas(Error)),
    security(("bearer" = []), ("header" = []))
)]
struct Routes;

/// Builds the document, and adds the security schemes and the error response that all routes share.
pub fn document() -> openapi::OpenApi {
    let mut document = Routes::openapi();
    let components = document.components.get_or_insert_default();
    components.add_security_scheme("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.add_security_scheme("header", SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new(TOKEN_HEADER))));

    let envelope = ContentBuilder::new().schema(Some(Ref::from_schema_name("Error"))).build();
    let failure = ResponseBuilder::new().description("An error").content("application/json", envelope).build();
    for path in document.paths.paths.values_mut() {
        for operation in [&mut path.get, &mut path.post, &mut path.delete].into_iter().flatten() {
            // utoipa's default tags are the names of Rust modules.
            operation.tags = None;
            if let Some(RefOr::T(success)) = operation.responses.responses.get_mut("200") {
                success.description = "Success".into();
            }
            operation.responses.responses.insert("default".into(), failure.clone().into());
        }
    }
    document
}
