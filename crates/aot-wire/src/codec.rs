//! The one byte encoding of everything sent, signed or stored.
//!
//! Integers are big-endian. A list or string is a 32-bit count and its items. An option or enum is
//! one byte and its fields. Every value has exactly one encoding.

/// The first byte of every message and stored value.
pub const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it is cut short")]
    Truncated,
    #[error("it has bytes left over")]
    Trailing,
    #[error("a field holds an impossible value")]
    Invalid,
    #[error("it is in format version {0}, which this release does not know; upgrade aot")]
    Version(u8),
}

/// The cursor through which every untrusted byte is read.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        let (head, rest) = self.0.split_at_checked(count).ok_or(DecodeError::Truncated)?;
        self.0 = rest;
        Ok(head)
    }

    /// Passes over `prefix` if the input starts with it, and says whether it did.
    pub fn skip(&mut self, prefix: &[u8]) -> bool {
        self.0.strip_prefix(prefix).map(|rest| self.0 = rest).is_some()
    }

    pub fn remaining(&self) -> usize {
        self.0.len()
    }
}

pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError>;

    /// Overridden by `u8`, so that byte strings are copied whole.
    fn put_all(items: &[Self], out: &mut Vec<u8>) {
        items.iter().for_each(|item| item.put(out));
    }

    /// Grows with what was really read, so a false count reserves nothing.
    fn take_all(reader: &mut Reader<'_>, count: usize) -> Result<Vec<Self>, DecodeError> {
        (0..count).map(|_| Self::take(reader)).collect()
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let value = Self::take(&mut reader)?;
        if reader.remaining() == 0 { Ok(value) } else { Err(DecodeError::Trailing) }
    }

    /// The value behind a version byte, as it is sent or stored.
    fn encode(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        self.put(&mut out);
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        match bytes.split_first() {
            Some((&VERSION, rest)) => Self::from_bytes(rest),
            Some((&version, _)) => Err(DecodeError::Version(version)),
            None => Err(DecodeError::Truncated),
        }
    }
}

/// Declares a struct that is encoded as its fields in order.
#[macro_export]
macro_rules! wire_struct {
    ($($(#[$meta:meta])* $vis:vis struct $name:ident $(<$generic:ident>)? {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty),* $(,)?
    })*) => {$(
        $(#[$meta])* $vis struct $name $(<$generic>)? { $($(#[$field_meta])* $field_vis $field: $type),* }

        impl $(<$generic: $crate::codec::Wire>)? $crate::codec::Wire for $name $(<$generic>)? {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::codec::Wire::put(&self.$field, out);)*
            }

            fn take(reader: &mut $crate::codec::Reader<'_>) -> Result<Self, $crate::codec::DecodeError> {
                Ok(Self { $($field: $crate::codec::Wire::take(reader)?),* })
            }
        }
    )*};
}

/// Declares an enum that is encoded as its variant's number, then that variant's fields.
#[macro_export]
macro_rules! wire_enum {
    ($($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident $({ $($field:ident: $type:ty),* $(,)? })? = $number:literal),* $(,)?
    })*) => {$(
        $(#[$meta])* $vis enum $name { $($(#[$variant_meta])* $variant $({ $($field: $type),* })?),* }

        impl $crate::codec::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $({ $($field),* })? => {
                        out.push($number);
                        $($($crate::codec::Wire::put($field, out);)*)?
                    }
                )*}
            }

            fn take(reader: &mut $crate::codec::Reader<'_>) -> Result<Self, $crate::codec::DecodeError> {
                match <u8 as $crate::codec::Wire>::take(reader)? {
                    $($number => Ok(Self::$variant $({ $($field: $crate::codec::Wire::take(reader)?),* })?),)*
                    _ => Err($crate::codec::DecodeError::Invalid),
                }
            }
        }
    )*};
}

/// Encodes one-field tuple structs as that field.
#[macro_export]
macro_rules! wire_newtype {
    ($($name:ty),*) => {$(
        impl $crate::codec::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $crate::codec::Wire::put(&self.0, out);
            }

            fn take(reader: &mut $crate::codec::Reader<'_>) -> Result<Self, $crate::codec::DecodeError> {
                $crate::codec::Wire::take(reader).map(Self)
            }
        }
    )*};
}

macro_rules! wire_integer {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }

            fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                Wire::take(reader).map(Self::from_be_bytes)
            }
        }
    )*};
}

wire_integer!(u16, u32, u64, u128);

impl Wire for u8 {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(reader.bytes(1)?[0])
    }

    fn put_all(items: &[Self], out: &mut Vec<u8>) {
        out.extend_from_slice(items);
    }

    fn take_all(reader: &mut Reader<'_>, count: usize) -> Result<Vec<Self>, DecodeError> {
        reader.bytes(count).map(<[u8]>::to_vec)
    }
}

impl Wire for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(())
    }
}

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        match u8::take(reader)? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(DecodeError::Invalid),
        }
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        reader.bytes(N)?.try_into().map_err(|_| DecodeError::Truncated)
    }
}

impl<T: Wire> Wire for Box<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        T::take(reader).map(Box::new)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        bool::take(reader)?.then(|| T::take(reader)).transpose()
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok((A::take(reader)?, B::take(reader)?))
    }
}

/// A field that a later release added at the very end of a stored value. What an earlier one stored ends
/// before it, and gets the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Added<T>(pub T);

impl<T: Wire + Default> Wire for Added<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        if reader.remaining() == 0 { Ok(Self::default()) } else { T::take(reader).map(Self) }
    }
}

/// A field of a stored value that is left out, and starts afresh.
#[derive(Clone, Debug, Default)]
pub struct Unstored<T>(pub T);

impl<T: Default> Wire for Unstored<T> {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self::default())
    }
}

macro_rules! transparent {
    ($($wrapper:ident),*) => {$(
        impl<T> std::ops::Deref for $wrapper<T> {
            type Target = T;

            fn deref(&self) -> &T {
                &self.0
            }
        }

        impl<T> std::ops::DerefMut for $wrapper<T> {
            fn deref_mut(&mut self) -> &mut T {
                &mut self.0
            }
        }
    )*};
}

transparent!(Added, Unstored);

impl<T: Wire + zeroize::Zeroize> Wire for zeroize::Zeroizing<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        T::take(reader).map(Self::new)
    }
}

fn put_list<T: Wire>(items: &[T], out: &mut Vec<u8>) {
    u32::try_from(items.len()).expect("every list has a limit far below 2^32").put(out);
    T::put_all(items, out);
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_list(self, out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let count = u32::take(reader)? as usize;
        if count > reader.remaining() {
            return Err(DecodeError::Truncated);
        }
        T::take_all(reader, count)
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_list(self.as_bytes(), out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        String::from_utf8(Wire::take(reader)?).map_err(|_| DecodeError::Invalid)
    }
}

/// Byte arrays as hexadecimal strings in JSON.
pub(crate) mod hex {
    use data_encoding::HEXLOWER_PERMISSIVE;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer, const N: usize>(bytes: &[u8; N], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&HEXLOWER_PERMISSIVE.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, const N: usize>(input: D) -> Result<[u8; N], D::Error> {
        let bytes = HEXLOWER_PERMISSIVE.decode(String::deserialize(input)?.trim().as_bytes()).ok();
        let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
        bytes.ok_or_else(|| D::Error::custom(format!("expected {} hexadecimal digits", 2 * N)))
    }
}
