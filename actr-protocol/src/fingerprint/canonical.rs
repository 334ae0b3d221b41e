//! The description of a file that is hashed. Its keys and their order are actr's, with `custom_options` added.

use prost_reflect::{
    DynamicMessage, EnumDescriptor, ExtensionDescriptor, FieldDescriptor, FileDescriptor, Kind, MessageDescriptor,
    MethodDescriptor, ServiceDescriptor,
};
use prost_types::FieldDescriptorProto;
use prost_types::field_descriptor_proto::Label;

use super::custom_options;
use super::json::Json;

const MAX_FIELD_NUMBER: i32 = (1 << 29) - 1;
const FILE_OPTIONS: [&str; 18] = [
    "go_package",
    "java_package",
    "csharp_namespace",
    "ruby_package",
    "java_multiple_files",
    "java_outer_classname",
    "java_string_check_utf8",
    "java_generic_services",
    "objc_class_prefix",
    "php_class_prefix",
    "php_namespace",
    "php_metadata_namespace",
    "php_generic_services",
    "swift_prefix",
    "cc_generic_services",
    "cc_enable_arenas",
    "py_generic_services",
    "optimize_for",
];

pub(super) fn describe(file: &FileDescriptor) -> Json {
    let proto = file.file_descriptor_proto();
    let options = file.options();
    let declarations = [
        ("package", Json::of(proto.package.clone())),
        ("syntax", Json::of(proto.syntax.as_deref().unwrap_or("proto2"))),
        ("imports", Json::sorted(proto.dependency.iter().map(|name| (name, Json::of(name.as_str()))))),
        ("messages", Json::sorted(file.messages().map(message))),
        ("enums", Json::sorted(file.enums().map(enumeration))),
        ("services", Json::sorted(file.services().map(service))),
        ("extensions", Json::sorted(file.extensions().map(extension))),
    ];
    let members = declarations.into_iter().chain(FILE_OPTIONS.map(|name| option(&options, name)));
    Json::object(members.chain([("custom_options", custom_options::describe(file))]))
}

fn message(message: MessageDescriptor) -> (String, Json) {
    let proto = message.descriptor_proto();
    let options = message.options();
    // actr numbers the oneofs of `optional` fields among the written ones, in source order; descriptors put them last.
    let mut firsts: Vec<_> = proto.field.iter().filter(|field| field.oneof_index.is_some()).collect();
    firsts.dedup_by_key(|field| field.oneof_index);
    let oneofs: Vec<_> = firsts.iter().map(|field| field.oneof_index()).collect();
    let oneof_names = firsts.iter().map(|field| match field.proto3_optional() {
        true => Json::of(format!("_{}", field.name())),
        false => Json::of(proto.oneof_decl[field.oneof_index() as usize].name()),
    });
    let members = [
        ("fields", Json::sorted(message.fields().map(|each| (each.number(), field(&each, &oneofs))))),
        ("nested_messages", Json::sorted(message.child_messages().map(self::message))),
        ("nested_enums", Json::sorted(message.child_enums().map(enumeration))),
        ("oneofs", Json::List(oneof_names.collect())),
        ("reserved_ranges", ranges(proto.reserved_range.iter().map(|range| (range.start(), range.end())))),
        ("reserved_names", reserved_names(&proto.reserved_name)),
        ("extension_ranges", ranges(proto.extension_range.iter().map(|range| (range.start(), range.end())))),
        option(&options, "message_set_wire_format"),
        option(&options, "no_standard_descriptor_accessor"),
        option(&options, "deprecated"),
    ];
    named(message.name(), members)
}

fn field(field: &FieldDescriptor, oneofs: &[i32]) -> Json {
    let proto = field.field_descriptor_proto();
    let options = field.options();
    let default = || ("default", Json::of(proto.default_value.clone()));
    let json_name = || ("json_name", Json::of(field.json_name()));
    let repeated_as_text = [
        option(&options, "ctype"),
        default(),
        option(&options, "deprecated"),
        json_name(),
        option(&options, "jstype"),
        option(&options, "packed"),
        option(&options, "weak"),
    ];
    Json::object([
        ("name", Json::of(field.name())),
        ("number", Json::of(field.number())),
        ("label", label(proto)),
        ("type_name", type_name(&field.kind())),
        ("oneof_index", Json::of(oneofs.iter().position(|&index| Some(index) == proto.oneof_index))),
        default(),
        json_name(),
        option(&options, "jstype"),
        option(&options, "ctype"),
        option(&options, "deprecated"),
        option(&options, "weak"),
        ("options", as_text(repeated_as_text)),
    ])
}

fn enumeration(enumeration: EnumDescriptor) -> (String, Json) {
    let proto = enumeration.enum_descriptor_proto();
    let options = enumeration.options();
    let flags = || ["allow_alias", "deprecated"].map(|name| option(&options, name));
    let values = proto
        .value
        .iter()
        .map(|value| ((value.number(), value.name()), named(value.name(), [("number", Json::of(value.number()))]).1));
    // actr reads `max` as the largest field number here too.
    let end = |end| if end == i32::MAX { MAX_FIELD_NUMBER } else { end };
    let declarations = [
        ("values", Json::sorted(values)),
        ("reserved_ranges", ranges(proto.reserved_range.iter().map(|range| (range.start(), end(range.end()))))),
        ("reserved_names", reserved_names(&proto.reserved_name)),
    ];
    named(enumeration.name(), declarations.into_iter().chain(flags()).chain([("options", as_text(flags()))]))
}

fn service(service: ServiceDescriptor) -> (String, Json) {
    named(service.name(), [("methods", Json::sorted(service.methods().map(method)))])
}

fn method(method: MethodDescriptor) -> (String, Json) {
    let members = [
        ("input_type", full_name(method.input().full_name())),
        ("output_type", full_name(method.output().full_name())),
        ("client_streaming", Json::of(method.is_client_streaming().then_some(true))),
        ("server_streaming", Json::of(method.is_server_streaming().then_some(true))),
        option(&method.options(), "idempotency_level"),
    ];
    named(method.name(), members)
}

fn extension(extension: ExtensionDescriptor) -> (String, Json) {
    let proto = extension.field_descriptor_proto();
    let members = [
        ("number", Json::of(extension.number())),
        ("extendee", full_name(extension.containing_message().full_name())),
        ("type_name", type_name(&extension.kind())),
        ("label", label(proto)),
        ("default", Json::of(proto.default_value.clone())),
        option(&extension.options(), "deprecated"),
    ];
    named(extension.name(), members)
}

/// An object that starts with its name, beside that name to sort it by.
fn named(name: &str, members: impl IntoIterator<Item = (&'static str, Json)>) -> (String, Json) {
    (name.into(), Json::object([("name", Json::of(name))].into_iter().chain(members)))
}

/// A standard option as a member, unset unless the file sets it.
fn option(options: &DynamicMessage, name: &'static str) -> (&'static str, Json) {
    let set = options.fields().find(|(field, _)| field.name() == name);
    (name, set.map_or(Json::Unset, |(field, value)| custom_options::value(&field.kind(), value)))
}

fn as_text(members: impl IntoIterator<Item = (&'static str, Json)>) -> Json {
    Json::object(members.into_iter().map(|(name, value)| (name, value.quoted())))
}

fn label(field: &FieldDescriptorProto) -> Json {
    match field.label() {
        Label::Optional => Json::Unset,
        Label::Required => Json::of("required"),
        Label::Repeated => Json::of("repeated"),
    }
}

fn type_name(kind: &Kind) -> Json {
    Json::of(match kind {
        Kind::Message(message) => return full_name(message.full_name()),
        Kind::Enum(enumeration) => return full_name(enumeration.full_name()),
        Kind::Double => "double",
        Kind::Float => "float",
        Kind::Int32 => "int32",
        Kind::Int64 => "int64",
        Kind::Uint32 => "uint32",
        Kind::Uint64 => "uint64",
        Kind::Sint32 => "sint32",
        Kind::Sint64 => "sint64",
        Kind::Fixed32 => "fixed32",
        Kind::Fixed64 => "fixed64",
        Kind::Sfixed32 => "sfixed32",
        Kind::Sfixed64 => "sfixed64",
        Kind::Bool => "bool",
        Kind::String => "string",
        Kind::Bytes => "bytes",
    })
}

fn full_name(name: &str) -> Json {
    Json::of(format!(".{name}"))
}

fn ranges(ranges: impl Iterator<Item = (i32, i32)>) -> Json {
    let range = |start, end| Json::object([("start", Json::of(start)), ("end", Json::of(end))]);
    Json::sorted(ranges.map(|(start, end)| ((start, end), range(start, end))))
}

fn reserved_names(names: &[String]) -> Json {
    Json::sorted(names.iter().map(|name| named(name, [])))
}
