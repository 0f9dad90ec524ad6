//! An untyped JSON value, through which the stored files are read.
//!
//! Reading straight from text compiles a copy of the JSON parser into each of some hundred types,
//! which the small build has no room for. `serde_json::Value` would cost as much code, and several
//! times the memory.

use std::fmt;

use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{
    self, Deserialize, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, IntoDeserializer, MapAccess,
    SeqAccess, VariantAccess, Visitor,
};
use serde::forward_to_deserialize_any;

pub fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> serde_json::Result<T> {
    T::deserialize(&serde_json::from_slice::<Tree>(bytes)?).map_err(de::Error::custom)
}

/// The model has no fractions, so neither has this. A field that is one needs a variant here.
enum Tree {
    Null,
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Text(Box<str>),
    List(Box<[Tree]>),
    Object(Box<[Field]>),
}

struct Field {
    name: Box<str>,
    value: Tree,
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Tree, D::Error> {
        deserializer.deserialize_any(Builder)
    }
}

struct Builder;

impl<'de> Visitor<'de> for Builder {
    type Value = Tree;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a part of a stored file")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Tree, E> {
        Ok(Tree::Null)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Tree, E> {
        Ok(Tree::Bool(value))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Tree, E> {
        Ok(Tree::Signed(value))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Tree, E> {
        Ok(Tree::Unsigned(value))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Tree, E> {
        Ok(Tree::Text(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Tree, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(Tree::List(items.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Tree, A::Error> {
        let mut fields = Vec::new();
        while let Some((name, value)) = access.next_entry()? {
            fields.push(Field { name, value });
        }
        Ok(Tree::Object(fields.into()))
    }
}

fn entries<'de>(fields: &'de [Field]) -> impl MapAccess<'de, Error = Error> {
    MapDeserializer::new(fields.iter().map(|field| (&*field.name, &field.value)))
}

struct InOrder<'de> {
    fields: &'de [Field],
    order: &'static [&'static str],
}

impl<'de> InOrder<'de> {
    fn next_field(&mut self) -> Option<&'de Tree> {
        let name = self.order.split_off_first()?;
        self.fields.iter().find(|field| *field.name == **name).map(|field| &field.value)
    }
}

impl<'de> SeqAccess<'de> for InOrder<'de> {
    type Error = Error;

    /// A missing field is null if it can be. Any other has its default, if there is one.
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        let field = self.next_field();
        match seed.deserialize(field.unwrap_or(&Tree::Null)) {
            Err(_) if field.is_none() => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

/// One variant of an enum, with its data.
struct Variant<'de> {
    name: &'de str,
    data: &'de Tree,
}

impl<'de> EnumAccess<'de> for Variant<'de> {
    type Error = Error;
    type Variant = &'de Tree;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, &'de Tree), Error> {
        Ok((seed.deserialize(self.name.into_deserializer())?, self.data))
    }
}

impl<'de> VariantAccess<'de> for &'de Tree {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        <()>::deserialize(self)
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, order: &'static [&'static str], visitor: V) -> Result<V::Value, Error> {
        self.deserialize_struct("variant with fields", order, visitor)
    }
}

impl<'de> IntoDeserializer<'de> for &'de Tree {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for &'de Tree {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Tree::Null => visitor.visit_unit(),
            Tree::Bool(value) => visitor.visit_bool(*value),
            Tree::Signed(value) => visitor.visit_i64(*value),
            Tree::Unsigned(value) => visitor.visit_u64(*value),
            Tree::Text(text) => visitor.visit_str(text),
            Tree::List(_) => self.deserialize_seq(visitor),
            Tree::Object(fields) => visitor.visit_map(entries(fields)),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Tree::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Tree::List(items) => visitor.visit_seq(SeqDeserializer::new(items.iter())),
            _ => Err(de::Error::custom("expected a list")),
        }
    }

    /// The fields are handed over in the struct's order, which needs far less derived code than their names would.
    /// So no stored field may have an alias.
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &str,
        order: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self {
            Tree::Object(fields) => visitor.visit_seq(InOrder { fields, order }),
            _ => Err(not_a(name)),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, name: &str, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        // A variant with no data is stored as its name alone.
        let (variant, data) = match self {
            Tree::Text(variant) => (&**variant, &Tree::Null),
            Tree::Object(fields) if fields.len() == 1 => (&*fields[0].name, &fields[0].value),
            _ => return Err(not_a(name)),
        };
        visitor.visit_enum(Variant { name: variant, data })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct tuple
        tuple_struct map identifier
    }
}

fn not_a(type_name: &str) -> Error {
    de::Error::custom(format_args!("expected a {type_name}"))
}
