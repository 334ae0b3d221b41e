//! The numbers in an `ErrorResponse`. Servers use HTTP's; actors use those from 10001.

pub const BAD_REQUEST: u32 = 400;
pub const UNAUTHORIZED: u32 = 401;
pub const FORBIDDEN: u32 = 403;
pub const NOT_FOUND: u32 = 404;
pub const CONFLICT: u32 = 409;
pub const GONE: u32 = 410;
pub const TOO_LARGE: u32 = 413;
pub const TOO_MANY_REQUESTS: u32 = 429;
pub const SERVER_ERROR: u32 = 500;
pub const SERVER_UNAVAILABLE: u32 = 503;

pub const UNAVAILABLE: u32 = 10001;
pub const TIMED_OUT: u32 = 10002;
pub const CALL_NOT_FOUND: u32 = 10003;
pub const PERMISSION_DENIED: u32 = 10004;
pub const INVALID_ARGUMENT: u32 = 10005;
pub const UNKNOWN_ROUTE: u32 = 10006;
pub const DEPENDENCY_NOT_FOUND: u32 = 10007;
pub const DECODE_FAILURE: u32 = 10008;
pub const NOT_IMPLEMENTED: u32 = 10009;
pub const INTERNAL: u32 = 10010;
pub const CONNECTION_NOT_READY: u32 = 10011;
