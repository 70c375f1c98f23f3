//! How the structures and the numbered choices of the interface are declared.

/// Gives structures the C layout and their conversions to and from bytes, and checks their sizes.
macro_rules! layouts {
    ($($(#[$attribute:meta])* pub struct $name:ident: $size:literal $fields:tt)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable, zerocopy::KnownLayout)]
        #[repr(C)]
        $(#[$attribute])*
        pub struct $name $fields

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }

        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

/// Declares enums that are looked up by number with `try_from` and listed by `ALL`.
macro_rules! numbered {
    ($($(#[$attribute:meta])* pub enum $name:ident: $number:ident {
        $($(#[$note:meta])* $variant:ident = $value:literal,)*
    })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr($number)]
        $(#[$attribute])*
        pub enum $name {
            $($(#[$note])* $variant = $value,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }

        impl TryFrom<$number> for $name {
            type Error = $crate::Errno;

            #[inline]
            fn try_from(number: $number) -> Result<Self, $crate::Errno> {
                match number {
                    $($value => Ok(Self::$variant),)*
                    _ => Err($crate::Errno::Invalid),
                }
            }
        }
    )*};
}
