//! The values of options that an imported file declares, such as `(actr.payload_type)`.
//!
//! actr cannot hash a file that uses one, so adding them changes no fingerprint that it has. It does hash a file
//! that uses an option of its own declaring, and leaves the value out; so must we.

use std::collections::BTreeMap;

use prost_reflect::{
    DynamicMessage, EnumDescriptor, ExtensionDescriptor, FileDescriptor, Kind, MessageDescriptor, Value,
};

use super::json::Json;

/// The options of each declaration, by its full name. The file's own are under the empty name.
type Options = BTreeMap<String, DynamicMessage>;

pub(super) fn describe(file: &FileDescriptor) -> Json {
    let mut all = Options::from([(String::new(), file.options())]);
    collect(&mut all, file.messages(), file.enums(), file.extensions());
    for service in file.services() {
        all.insert(service.full_name().into(), service.options());
        all.extend(service.methods().map(|method| (method.full_name().into(), method.options())));
    }
    Json::object(all.into_iter().map(|(declaration, options)| {
        let imported = options.extensions().filter(|(option, _)| option.parent_file().name() != file.name());
        (declaration, Json::object(imported.map(extension).collect::<BTreeMap<_, _>>()))
    }))
}

fn collect(
    all: &mut Options,
    messages: impl Iterator<Item = MessageDescriptor>,
    enums: impl Iterator<Item = EnumDescriptor>,
    extensions: impl Iterator<Item = ExtensionDescriptor>,
) {
    all.extend(extensions.map(|extension| (extension.full_name().into(), extension.options())));
    for enumeration in enums {
        all.insert(enumeration.full_name().into(), enumeration.options());
        all.extend(enumeration.values().map(|value| (value.full_name().into(), value.options())));
    }
    messages.for_each(|message| collect_message(all, &message));
}

fn collect_message(all: &mut Options, message: &MessageDescriptor) {
    all.insert(message.full_name().into(), message.options());
    all.extend(message.fields().map(|field| (field.full_name().into(), field.options())));
    all.extend(message.oneofs().map(|oneof| (oneof.full_name().into(), oneof.options())));
    collect(all, message.child_messages(), message.child_enums(), message.child_extensions());
}

fn extension((extension, set): (ExtensionDescriptor, &Value)) -> (String, Json) {
    (extension.full_name().into(), value(&extension.kind(), set))
}

/// The value of any option. An enum's is its name.
pub(super) fn value(kind: &Kind, set: &Value) -> Json {
    match set {
        Value::Bool(flag) => Json::of(*flag),
        Value::I32(number) => Json::of(*number),
        Value::I64(number) => Json::of(*number),
        Value::U32(number) => Json::of(*number),
        Value::U64(number) => Json::of(*number),
        // As text, since JSON has no infinity.
        Value::F32(number) => Json::of(number.to_string()),
        Value::F64(number) => Json::of(number.to_string()),
        Value::String(text) => Json::of(text.as_str()),
        Value::Bytes(bytes) => Json::of(hex::encode(bytes)),
        Value::EnumNumber(number) => match kind.as_enum().and_then(|enumeration| enumeration.get_value(*number)) {
            Some(known) => Json::of(known.name()),
            None => Json::of(*number),
        },
        Value::List(items) => Json::List(items.iter().map(|item| value(kind, item)).collect()),
        Value::Map(entries) => {
            let kind = kind.as_message().map_or(kind.clone(), |entry| entry.map_entry_value_field().kind());
            Json::sorted(
                entries
                    .iter()
                    .map(|(key, item)| (key, Json::List(vec![value(&kind, &key.clone().into()), value(&kind, item)]))),
            )
        }
        Value::Message(message) => {
            let fields = message.fields().map(|(field, item)| (field.name().to_owned(), value(&field.kind(), item)));
            let members: BTreeMap<_, _> = fields.chain(message.extensions().map(extension)).collect();
            // In a list, so that a message that is set but empty is not left out.
            Json::List(vec![Json::object(members)])
        }
    }
}
