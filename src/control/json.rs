//! Small helpers around `serde_json::Value`. They expand to far less code than its `json!` does.

use serde_json::Value;

macro_rules! object {
    ($($name:literal: $value:expr),* $(,)?) => {
        $crate::control::json::from_fields(&mut [$(($name, serde_json::Value::from($value))),*])
    };
}
pub(crate) use object;

pub fn from_fields(fields: &mut [(&str, Value)]) -> Value {
    let mut object = Value::Null;
    fields.iter_mut().for_each(|(name, value)| object[*name] = value.take());
    object
}

pub fn map<K: ToString, V>(items: impl IntoIterator<Item = (K, V)>, mut convert: impl FnMut(V) -> Value) -> Value {
    let mut object = serde_json::Map::new();
    items.into_iter().for_each(|(name, item)| _ = object.insert(name.to_string(), convert(item)));
    object.into()
}

/// Empty if it is not a string. The next is as forgiving.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}
