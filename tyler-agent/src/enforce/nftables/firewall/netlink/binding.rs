//! Writes nf_tables messages with libnftnl, and asks legacy iptables for its rules.
//!
//! The safe half of the nftnl crate has no ranges, timeouts, table flags or named counters, so this uses its raw half.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_void};
use std::os::fd::{AsRawFd, OwnedFd};

use nftnl::nftnl_sys as sys;

/// An attribute's value. Its variant must be the type that libnftnl documents for the attribute.
pub enum Value {
    U32(u32),
    U64(u64),
    Bytes(Vec<u8>),
    Text(CString),
}

pub type Attributes = Vec<(u32, Value)>;
pub type Expression = (&'static CStr, Attributes);

pub fn number(attribute: u32, value: u32) -> (u32, Value) {
    (attribute, Value::U32(value))
}

pub fn bytes(attribute: u32, value: &[u8]) -> (u32, Value) {
    (attribute, Value::Bytes(value.to_vec()))
}

/// Names come from checked settings or from the kernel, so none holds a zero byte; the kernel refuses an empty one.
pub fn text(attribute: u32, value: &str) -> (u32, Value) {
    (attribute, Value::Text(CString::new(value).unwrap_or_default()))
}

pub enum Body {
    BatchBegin,
    BatchEnd,
    Table(Attributes),
    Chain(Attributes),
    Counter(Attributes),
    Set(Attributes),
    Elements(Attributes, Vec<Attributes>),
    Rule(Attributes, Vec<Expression>),
}

#[derive(Clone, Copy, Default)]
pub struct Header {
    pub kind: u16,
    pub family: u16,
    pub flags: u16,
    pub sequence: u32,
}

impl Value {
    fn raw(&self) -> (*const c_void, u32) {
        match self {
            Self::U32(number) => (std::ptr::from_ref(number).cast(), 4),
            Self::U64(number) => (std::ptr::from_ref(number).cast(), 8),
            Self::Bytes(bytes) => (bytes.as_ptr().cast(), bytes.len() as u32),
            Self::Text(text) => (text.as_ptr().cast(), text.as_bytes_with_nul().len() as u32),
        }
    }
}

impl Body {
    /// More than the encoded size: libnftnl writes without checking for room.
    fn size_bound(&self) -> usize {
        const FRAMING: usize = 64;
        let bound = |attributes: &Attributes| {
            FRAMING + attributes.iter().map(|(_, value)| FRAMING + value.raw().1 as usize).sum::<usize>()
        };
        match self {
            Self::BatchBegin | Self::BatchEnd => FRAMING,
            Self::Table(own) | Self::Chain(own) | Self::Counter(own) | Self::Set(own) => bound(own),
            Self::Elements(own, elements) => bound(own) + elements.iter().map(bound).sum::<usize>(),
            Self::Rule(own, expressions) => bound(own) + expressions.iter().map(|(_, own)| bound(own)).sum::<usize>(),
        }
    }
}

/// Allocates a libnftnl object and copies attributes into it. Like Rust's allocator, gives up when memory runs out.
macro_rules! object {
    ($allocate:expr, $set:path, $attributes:expr) => {{
        let object = $allocate;
        assert!(!object.is_null(), "libnftnl could not allocate an object");
        for (attribute, value) in $attributes {
            let (data, length) = value.raw();
            $set(object, *attribute as u16, data, length);
        }
        object
    }};
}

/// Appends one message to `out`. A batch marker takes only its sequence number from `header`.
pub fn write(out: &mut Vec<u8>, header: Header, body: &Body) {
    // Words, because netlink headers are aligned to four bytes.
    let mut words = vec![0_u32; body.size_bound().div_ceil(4)];
    let buffer = words.as_mut_ptr().cast();
    // SAFETY: `buffer` is aligned, zeroed and larger than the message. Each object is checked for null, filled from
    // values that outlive the call (libnftnl copies them), and freed once: an element or expression by its parent.
    unsafe {
        let start = || sys::nftnl_nlmsg_build_hdr(buffer, header.kind, header.family, header.flags, header.sequence);
        match body {
            Body::BatchBegin => _ = sys::nftnl_batch_begin(buffer, header.sequence),
            Body::BatchEnd => _ = sys::nftnl_batch_end(buffer, header.sequence),
            Body::Table(attributes) => {
                let table = object!(sys::nftnl_table_alloc(), sys::nftnl_table_set_data, attributes);
                sys::nftnl_table_nlmsg_build_payload(start(), table);
                sys::nftnl_table_free(table);
            }
            Body::Chain(attributes) => {
                let chain = object!(sys::nftnl_chain_alloc(), sys::nftnl_chain_set_data, attributes);
                sys::nftnl_chain_nlmsg_build_payload(start(), chain);
                sys::nftnl_chain_free(chain);
            }
            Body::Counter(attributes) => {
                let counter = object!(sys::nftnl_obj_alloc(), sys::nftnl_obj_set_data, attributes);
                sys::nftnl_obj_nlmsg_build_payload(start(), counter);
                sys::nftnl_obj_free(counter);
            }
            Body::Set(attributes) => {
                let set = object!(sys::nftnl_set_alloc(), sys::nftnl_set_set_data, attributes);
                sys::nftnl_set_nlmsg_build_payload(start(), set);
                sys::nftnl_set_free(set);
            }
            Body::Elements(attributes, elements) => {
                let set = object!(sys::nftnl_set_alloc(), sys::nftnl_set_set_data, attributes);
                for attributes in elements {
                    let element = object!(sys::nftnl_set_elem_alloc(), sys::nftnl_set_elem_set, attributes);
                    sys::nftnl_set_elem_add(set, element);
                }
                sys::nftnl_set_elems_nlmsg_build_payload(start(), set);
                sys::nftnl_set_free(set);
            }
            Body::Rule(attributes, expressions) => {
                let rule = object!(sys::nftnl_rule_alloc(), sys::nftnl_rule_set_data, attributes);
                for (name, attributes) in expressions {
                    let expression = object!(sys::nftnl_expr_alloc(name.as_ptr()), sys::nftnl_expr_set, attributes);
                    sys::nftnl_rule_add_expr(rule, expression);
                }
                sys::nftnl_rule_nlmsg_build_payload(start(), rule);
                sys::nftnl_rule_free(rule);
            }
        }
    }
    // A message begins with its own length.
    let length = (words[0] as usize).div_ceil(4);
    // SAFETY: any initialised `u32` is four valid bytes, and the slice was bounds-checked.
    out.extend_from_slice(unsafe { std::slice::from_raw_parts(words[..length].as_ptr().cast(), length * 4) });
}

/// A socket option whose buffer carries the question in and the answer out.
pub fn ask(socket: &OwnedFd, level: i32, option: i32, buffer: &mut [u8]) -> Option<()> {
    let mut length = libc::socklen_t::try_from(buffer.len()).ok()?;
    // SAFETY: the descriptor is open, and the kernel touches at most `length` bytes of `buffer`.
    let status =
        unsafe { libc::getsockopt(socket.as_raw_fd(), level, option, buffer.as_mut_ptr().cast(), &mut length) };
    (status == 0).then_some(())
}
