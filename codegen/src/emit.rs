//! The Rust text for one service.

use prost_build::{Method, Service, ServiceGenerator};
use prost_reflect::{DescriptorPool, MethodDescriptor};

use crate::Error;

const RUNTIME: &str = "::troupe_actors";

/// Refuses what would otherwise show as an error in generated code, or be silently ignored.
pub(crate) fn check(methods: &[MethodDescriptor]) -> Result<(), Error> {
    for method in methods {
        let streams = method.is_client_streaming() || method.is_server_streaming();
        let problem = match (Options::of(method).lane, streams) {
            _ if method.name().eq_ignore_ascii_case("new") => "its name is that of the client's constructor; rename it",
            (Some(2 | 3), false) => "a stream lane needs a streaming method; add `stream`, or choose RPC_RELIABLE",
            (Some(4), _) => "Troupe carries no media tracks; choose STREAM_LATENCY_FIRST instead of MEDIA_RTP",
            _ => continue,
        };
        return Err(Error(format!("{}: {}: {problem}", method.parent_file().name(), method.full_name())));
    }
    Ok(())
}

/// What a method's options mean for the runtime.
#[derive(Default)]
pub struct Options {
    /// The number of its `actr.PayloadType`.
    pub lane: Option<usize>,
    pub idempotent: bool,
}

impl Options {
    pub fn of(method: &MethodDescriptor) -> Self {
        let lane = method.parent_pool().get_extension_by_name("actr.payload_type");
        let lane = lane.and_then(|option| method.options().get_extension(&option).as_enum_number()?.try_into().ok());
        let level = method.method_descriptor_proto().options.as_ref().and_then(|options| options.idempotency_level);
        Self { lane, idempotent: level.is_some_and(|level| level != 0) }
    }
}

pub(crate) struct Emitter {
    pub(crate) pool: DescriptorPool,
    /// The file in `OUT_DIR` that holds the encoded `ServiceSpec`.
    pub(crate) spec_file: String,
    pub(crate) fingerprint: String,
}

/// How one of the four kinds of method is written.
struct Shape {
    /// Its name on `ServiceBuilder` and on `Target`.
    kind: &'static str,
    /// The handler's parameters between `&self` and the call, with their types.
    parameters: Vec<(&'static str, String)>,
    handler_returns: String,
    client_returns: String,
}

impl Shape {
    fn of(method: &Method) -> Self {
        let (input, output) = (&method.input_type, &method.output_type);
        let request = ("request", input.clone());
        let requests = ("requests", format!("{RUNTIME}::Receiver<{input}>"));
        let replies = ("replies", format!("{RUNTIME}::Sender<{output}>"));
        let opens_with = |half: &str| format!("Opening<({RUNTIME}::Sender<{input}>, {RUNTIME}::{half}<{output}>)>");
        let (kind, parameters, client_returns) = match (method.client_streaming, method.server_streaming) {
            (false, false) => ("unary", vec![request], format!("Request<{output}>")),
            (true, false) => ("client_stream", vec![requests], opens_with("Reply")),
            (false, true) => {
                ("server_stream", vec![request, replies], format!("Opening<{RUNTIME}::Receiver<{output}>>"))
            }
            (true, true) => ("two_way", vec![requests, replies], opens_with("Receiver")),
        };
        let handler_returns = if method.server_streaming { "()".to_owned() } else { output.clone() };
        Self { kind, parameters, handler_returns, client_returns }
    }
}

impl Emitter {
    fn method_value(&self, service: &Service, method: &Method) -> String {
        let service_name = format!("{}.{}", service.package, service.proto_name);
        let service_name = service_name.trim_start_matches('.');
        let descriptor = self.pool.get_service_by_name(service_name);
        let descriptor =
            descriptor.and_then(|service| service.methods().find(|known| known.name() == method.proto_name));
        let options = descriptor.as_ref().map(Options::of).unwrap_or_default();
        let lane = match options.lane {
            Some(1) => format!(".lane({RUNTIME}::Lane::RpcSignal)"),
            Some(3) => format!(".lane({RUNTIME}::Lane::StreamLatencyFirst)"),
            _ => String::new(),
        };
        let idempotent = if options.idempotent { ".idempotent()" } else { "" };
        format!("{RUNTIME}::Method::new(\"{service_name}.{}\"){lane}{idempotent}", method.proto_name)
    }
}

impl ServiceGenerator for Emitter {
    fn generate(&mut self, service: Service, code: &mut String) {
        let (mut handlers, mut registrations, mut calls) = (String::new(), String::new(), String::new());
        for method in &service.methods {
            let Shape { kind, parameters, handler_returns, client_returns } = Shape::of(method);
            let (name, value) = (&method.name, self.method_value(&service, method));
            let names: String = parameters.iter().map(|(name, _)| format!("{name}, ")).collect();
            let typed: String = parameters.iter().map(|(name, of)| format!("{name}: {of}, ")).collect();

            method.comments.append_with_indent(1, &mut handlers);
            handlers += &format!(
                "async fn {name}(&self, {typed}call: {RUNTIME}::Call) -> {RUNTIME}::Result<{handler_returns}>;\n"
            );
            registrations +=
                &format!(".{kind}({value}, async |state: &Handlers, {names}call| state.{name}({names}call).await)");

            let (parameter, argument) = match method.client_streaming {
                true => (String::new(), ""),
                false => (format!(", request: {}", method.input_type), ", request"),
            };
            method.comments.append_with_indent(1, &mut calls);
            calls += &format!(
                "pub fn {name}(&self{parameter}) -> {RUNTIME}::{client_returns} {{ self.0.{kind}({value}{argument}) }}\n"
            );
        }

        let Self { spec_file, fingerprint, .. } = self;
        let name = &service.name;
        let function = heck::AsSnakeCase(name);
        service.comments.append_with_indent(0, code);
        *code += &format!(
            r#"#[allow(async_fn_in_trait, dead_code, unreachable_pub)]
            pub trait {name}: 'static {{ {handlers} }}

            /// Serves [`{name}`]. `make` gives its state: at the start, and again after a panic.
            #[allow(dead_code, unreachable_pub)]
            pub fn {function}_service<Handlers: {name}>(
                make: impl ::core::ops::Fn() -> Handlers + ::core::marker::Send + 'static,
            ) -> {RUNTIME}::Service {{
                {RUNTIME}::Service::builder(make)
                    .schema(&include_bytes!(concat!(env!("OUT_DIR"), "/{spec_file}"))[..])
                    {registrations}
                    .build()
            }}

            /// Calls [`{name}`].
            #[derive(Clone)]
            #[allow(dead_code, unreachable_pub)]
            pub struct {name}Client({RUNTIME}::Target);

            #[allow(dead_code, unreachable_pub)]
            impl {name}Client {{
                /// Instances that serve exactly this schema are preferred.
                pub fn new(target: {RUNTIME}::Target) -> Self {{ Self(target.fingerprint("{fingerprint}")) }}
                {calls}
            }}
            "#
        );
    }
}
