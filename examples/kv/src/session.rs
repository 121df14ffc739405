//! What clients ask about their connection and the server: HELLO, CLIENT and INFO. None of it is replicated.

use bytes::Bytes;

use crate::{
    arguments::{integer, is, quote},
    command::{Command, wrong_arity},
    group::{Group, try_again},
    resp::Reply,
    store::Store,
    version::Version,
};

/// The release of Redis whose commands and errors the store follows. Clients choose commands by it.
const REDIS_VERSION: &str = "7.0.0";

pub enum Request {
    /// Whether it asks for version 3 of the protocol, if it asks for one, and the connection's new name.
    Hello(Option<bool>, Option<Bytes>),
    SetName(Bytes),
    GetName,
    Id,
    /// The sections that it asks for.
    Info(Vec<Bytes>),
}

pub fn parse_hello(arguments: &[Bytes]) -> Result<Command, Reply> {
    let Some((protocol, mut options)) = arguments.split_first() else {
        return Ok(Command::Session(Request::Hello(None, None)));
    };
    let resp3 = match integer(protocol) {
        Ok(protocol @ (2 | 3)) => protocol == 3,
        Ok(_) => return Err(Reply::Error("NOPROTO unsupported protocol version".into())),
        Err(_) => return Err(Reply::error("Protocol version is not an integer or out of range")),
    };
    let mut new_name = None;
    loop {
        match options {
            [] => return Ok(Command::Session(Request::Hello(Some(resp3), new_name))),
            [option, name, rest @ ..] if is(option, "setname") => {
                (new_name, options) = (Some(client_name(name)?), rest)
            }
            [option, _, _, ..] if is(option, "auth") => {
                return Err(Reply::error("this store has no passwords"));
            }
            [option, ..] => {
                return Err(Reply::error(format_args!("Syntax error in HELLO option '{}'", quote(option))));
            }
        }
    }
}

/// Stock clients also try `CLIENT MAINT_NOTIFICATIONS`, and expect the error that Redis gives.
pub fn parse_client(what: &[u8], arguments: &[Bytes]) -> Result<Command, Reply> {
    let (what, name) = (quote(what), quote(what).to_ascii_lowercase());
    Ok(match (name.as_str(), arguments) {
        ("id", []) => Command::Session(Request::Id),
        ("getname", []) => Command::Session(Request::GetName),
        ("setname", [name]) => Command::Session(Request::SetName(client_name(name)?)),
        ("setinfo", [field, _]) if is(field, "lib-name") || is(field, "lib-ver") => Command::Reply(Reply::OK),
        ("setinfo", [field, _]) => {
            return Err(Reply::error(format_args!("Unrecognized option '{}'", quote(field))));
        }
        ("id" | "getname" | "setname" | "setinfo", _) => {
            Command::Invalid(wrong_arity(&format!("client|{name}")))
        }
        _ => Command::Invalid(Reply::error(format_args!("unknown subcommand '{what}'. Try CLIENT HELP."))),
    })
}

/// Makes a copy, because the name outlives the connection's buffer.
fn client_name(name: &[u8]) -> Result<Bytes, Reply> {
    match name.iter().all(u8::is_ascii_graphic) {
        true => Ok(Bytes::copy_from_slice(name)),
        false => Err(Reply::error("Client names cannot contain spaces, newlines or special characters.")),
    }
}

pub struct Session {
    id: i64,
    name: Bytes,
    pub resp3: bool,
}

impl Session {
    pub fn new(id: i64) -> Self {
        Self { id, name: Bytes::new(), resp3: false }
    }

    pub async fn answer(&mut self, request: Request, group: &Group) -> Reply {
        match request {
            Request::Hello(resp3, name) => {
                self.resp3 = resp3.unwrap_or(self.resp3);
                self.name = name.unwrap_or_else(|| self.name.clone());
                self.hello()
            }
            Request::SetName(name) => {
                self.name = name;
                Reply::OK
            }
            Request::GetName if self.name.is_empty() => Reply::Nil,
            Request::GetName => Reply::Bulk(self.name.clone()),
            Request::Id => Reply::Integer(self.id),
            // ioredis sends nothing else until this is answered, so it does not wait for a quorum.
            Request::Info(sections) => {
                group.replica.read_local(|store| info(store, &sections)).await.unwrap_or_else(try_again)
            }
        }
    }

    fn hello(&self) -> Reply {
        let text = |text: &'static str| Reply::Bulk(text.into());
        let fields = [
            ("server", text("frappe-kv")),
            ("version", text(REDIS_VERSION)),
            ("proto", Reply::Integer(if self.resp3 { 3 } else { 2 })),
            ("id", Reply::Integer(self.id)),
            ("mode", text("standalone")),
            ("role", text("master")),
            ("modules", Reply::Array(vec![])),
        ];
        Reply::Map(fields.into_iter().flat_map(|(name, value)| [text(name), value]).collect())
    }
}

fn info(store: &Store, wanted: &[Bytes]) -> Reply {
    let (keys, expires) = (store.keys.data.count, store.keys.deadlines.len());
    let server = format!(
        "redis_version:{REDIS_VERSION}\nredis_mode:standalone\nfrappe_version:{}\n\
         app_version:{}\nstore_version:{}",
        env!("CARGO_PKG_VERSION"),
        Version::NEWEST as u64,
        store.version() as u64,
    );
    let database =
        if keys > 0 { format!("db0:keys={keys},expires={expires},avg_ttl=0") } else { String::new() };
    let sections = [
        ("Server", server.as_str()),
        ("Persistence", "loading:0"),
        // Every member takes writes.
        ("Replication", "role:master\nconnected_slaves:0"),
        ("Cluster", "cluster_enabled:0"),
        ("Keyspace", &database),
    ];
    let mut text = String::new();
    for (title, lines) in sections {
        let names = [title, "default", "all", "everything"];
        if wanted.is_empty() || wanted.iter().any(|word| names.iter().any(|name| is(word, name))) {
            let gap = if text.is_empty() { "" } else { "\r\n" };
            text.extend([gap, "# ", title, "\r\n"]);
            text.extend(lines.lines().flat_map(|line| [line, "\r\n"]));
        }
    }
    Reply::Bulk(text.into())
}
