//! Sizes, times, counts and choices, as people write them.

use serde::Deserializer;
use serde::de::{Error, Visitor};
use std::fmt;

const SIZE: Quantity = Quantity {
    expected: "a size, such as 65536, \"64 KiB\" or \"10 MB\"",
    with_unit: |text| Some(text.parse::<bytesize::ByteSize>().ok()?.as_u64()),
};
const MILLISECONDS: Quantity = Quantity {
    expected: "a time, such as 250 (milliseconds), \"5s\" or \"2 min\"",
    with_unit: |text| {
        humantime::parse_duration(text)
            .ok()?
            .as_millis()
            .try_into()
            .ok()
    },
};
const COUNT: Quantity = Quantity {
    expected: "a whole number",
    with_unit: |_| None,
};

#[derive(Clone, Copy)]
struct Quantity {
    expected: &'static str,
    with_unit: fn(&str) -> Option<u64>,
}

impl Quantity {
    fn read<'de, D: Deserializer<'de>, T: TryFrom<u64>>(self, from: D) -> Result<T, D::Error> {
        let number = from.deserialize_any(self)?;
        T::try_from(number).map_err(|_| Error::custom(format!("{number} is too large")))
    }

    fn refuse<E: Error>(self, value: impl fmt::Debug) -> E {
        E::custom(format!("{value:?} is not {}", self.expected))
    }
}

impl Visitor<'_> for Quantity {
    type Value = u64;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<u64, E> {
        Ok(number)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<u64, E> {
        number.try_into().map_err(|_| self.refuse(number))
    }

    /// A comma sets off thousands only, since `1,5 MB` may mean one and a half.
    fn visit_str<E: Error>(self, text: &str) -> Result<u64, E> {
        let mut groups = text.trim().split([',', '_']);
        let first = groups.next().unwrap_or_default();
        let digits = groups.try_fold(first.to_owned(), |all, next| {
            (next.len() == 3).then(|| all + next)
        });
        let has_unit = text.contains(char::is_alphabetic);
        let number = match has_unit {
            true => (self.with_unit)(text.trim()),
            false => digits.and_then(|digits| digits.parse().ok()),
        };
        number.ok_or_else(|| self.refuse(text))
    }
}

pub fn size<'de, D: Deserializer<'de>>(from: D) -> Result<usize, D::Error> {
    SIZE.read(from)
}

pub fn some_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<usize>, D::Error> {
    size(from).map(Some)
}

pub fn milliseconds<'de, D: Deserializer<'de>>(from: D) -> Result<u32, D::Error> {
    MILLISECONDS.read(from)
}

pub fn count<'de, D: Deserializer<'de>, T: TryFrom<u64>>(from: D) -> Result<T, D::Error> {
    COUNT.read(from)
}

/// One of a few words, in any case.
pub fn word<'de, D: Deserializer<'de>, T: serde::Deserialize<'de>>(from: D) -> Result<T, D::Error> {
    let word: String = serde::Deserialize::deserialize(from)?;
    T::deserialize(serde::de::value::StringDeserializer::new(
        word.to_lowercase(),
    ))
}
