//! JSON whose members keep their order, and which leaves out whatever is unset or empty.

use serde::{Serialize, Serializer};

pub(super) enum Json {
    Unset,
    Scalar(serde_json::Value),
    List(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Json {
    pub(super) fn of(value: impl Into<serde_json::Value>) -> Self {
        match value.into() {
            serde_json::Value::Null => Self::Unset,
            value => Self::Scalar(value),
        }
    }

    pub(super) fn object<K: Into<String>>(members: impl IntoIterator<Item = (K, Self)>) -> Self {
        let members = members.into_iter().filter(|(_, value)| !value.is_empty());
        Self::Object(members.map(|(key, value)| (key.into(), value)).collect())
    }

    /// A list of `items` in the order of their keys.
    pub(super) fn sorted<K: Ord>(items: impl IntoIterator<Item = (K, Self)>) -> Self {
        let mut items: Vec<_> = items.into_iter().collect();
        items.sort_by(|(left, _), (right, _)| left.cmp(right));
        Self::List(items.into_iter().map(|(_, item)| item).collect())
    }

    /// The same value as a JSON string, if it is a boolean.
    pub(super) fn quoted(self) -> Self {
        match self {
            Self::Scalar(serde_json::Value::Bool(value)) => Self::of(value.to_string()),
            other => other,
        }
    }

    pub(super) fn to_text(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key is a string")
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Unset => true,
            Self::Scalar(_) => false,
            Self::List(items) => items.is_empty(),
            Self::Object(members) => members.is_empty(),
        }
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Unset => serializer.serialize_none(),
            Self::Scalar(value) => value.serialize(serializer),
            Self::List(items) => serializer.collect_seq(items),
            Self::Object(members) => serializer.collect_map(members.iter().map(|(key, value)| (key, value))),
        }
    }
}
