//! Opening the database and bringing its schema up to date.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool, AssertSqlSafe, Connection, query, query_as, query_scalar, raw_sql};
use troupe_uplink::api;
use url::Url;

use super::{Store, parse_seed, realms};
use crate::AisConfig;
use crate::error::{Error, Result};

/// Migration N is at index N - 1. Never change one that has been released.
const MIGRATIONS: [&str; 2] =
    [include_str!("../../migrations/0001_identity.sql"), include_str!("../../migrations/0002_packages.sql")];
const FILE_NAME: &str = "ais.db";
const READERS: u32 = 4;
const CONNECTION_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    fn session_settings(self) -> &'static str {
        match self {
            Self::Sqlite => "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST",
            // A server that freezes in mid-write must not hold up the others for long.
            Self::Postgres => "SET idle_in_transaction_session_timeout = '10s'; SET client_min_messages = warning",
        }
    }

    /// Starts a transaction that shuts out other servers' migrations.
    fn begin_alone(self) -> &'static str {
        match self {
            Self::Sqlite => "BEGIN IMMEDIATE",
            Self::Postgres => "BEGIN; SELECT pg_advisory_xact_lock(8390891584405205865)",
        }
    }
}

impl Store {
    /// On first use this also makes the root key, the TURN secret and the default realm.
    pub(crate) async fn open(config: &AisConfig) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let (dialect, url, place) = locate(config)?;
        let founded = tokio::time::timeout(6 * CONNECTION_WAIT, found(dialect, &url)).await;
        let (root_seed, turn_secret) = match founded.unwrap_or_else(|_| Err(Error::Database("no answer".into()))) {
            Err(Error::Database(cause)) => return Err(Error::Database(format!("{place}: {cause}"))),
            founded => founded?,
        };
        Ok(Self {
            readers: pool(dialect, &url, READERS)?,
            writer: pool(dialect, &url, 1)?,
            root: parse_seed(&root_seed)?,
            turn_secret,
        })
    }
}

/// The dialect, the URL for sqlx, and a description without the password.
fn locate(config: &AisConfig) -> Result<(Dialect, String, String)> {
    let path = match config.database.as_deref().map(str::trim) {
        None => config.state_dir.join(FILE_NAME),
        Some(text) => match (Url::parse(text), text.split_once(':')) {
            (Ok(url), _) if matches!(url.scheme(), "postgres" | "postgresql") => {
                let place = format!("PostgreSQL at {}", &url[url::Position::BeforeHost..url::Position::AfterPath]);
                return Ok((Dialect::Postgres, url.into(), place));
            }
            (_, Some((scheme, path))) if scheme.eq_ignore_ascii_case("sqlite") && !path.contains(":memory:") => {
                let path = path.strip_prefix("//").unwrap_or(path);
                PathBuf::from(path.split_once('?').map_or(path, |(path, _)| path))
            }
            _ => {
                let forms = "postgres://USER:PASSWORD@HOST/NAME or sqlite://FILE";
                return Err(Error::Config(format!("the database URL is not understood; write {forms}")));
            }
        },
    };
    let path = std::path::absolute(&path).map_err(|error| Error::file(&path, error))?;
    create_private(&path).map_err(|error| Error::file(&path, error))?;
    let url = Url::from_file_path(&path).map_err(|()| Error::file(&path, "it is not a file's path"))?;
    Ok((Dialect::Sqlite, format!("sqlite://{}", url.path()), path.display().to_string()))
}

/// SQLite gives its journal the mode of the main file. A file that exists is not opened here, since closing it would
/// drop the locks that SQLite holds on it in this process.
fn create_private(path: &Path) -> std::io::Result<()> {
    api::create_private_dir(path.parent().unwrap_or(path))?;
    match api::private_file().create_new(true).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

fn pool(dialect: Dialect, url: &str, size: u32) -> Result<AnyPool> {
    let options = AnyPoolOptions::new()
        .max_connections(size)
        .acquire_timeout(CONNECTION_WAIT)
        .test_before_acquire(dialect == Dialect::Postgres)
        .after_connect(move |db, _| {
            Box::pin(async move { sqlx::Executor::execute(db, dialect.session_settings()).await.map(drop) })
        });
    Ok(options.connect_lazy(url)?)
}

/// Migrates, and returns the root key's seed and the TURN secret.
async fn found(dialect: Dialect, url: &str) -> Result<(String, String)> {
    let mut connection = AnyConnection::connect(url).await?;
    raw_sql(dialect.session_settings()).execute(&mut connection).await?;
    let mut db = connection.begin_with(dialect.begin_alone()).await?;
    raw_sql("CREATE TABLE IF NOT EXISTS ais_migrations (version BIGINT PRIMARY KEY)").execute(&mut *db).await?;
    let found: i64 = query_scalar("SELECT COALESCE(MAX(version), 0) FROM ais_migrations").fetch_one(&mut *db).await?;
    let Some(pending) = MIGRATIONS.get(found as usize..) else {
        return Err(Error::NewerDatabase { found: found as u32, known: MIGRATIONS.len() as u32 });
    };
    for (migration, version) in pending.iter().zip(found + 1..) {
        let migration = migration.replace(" BLOB", if dialect == Dialect::Postgres { " BYTEA" } else { " BLOB" });
        raw_sql(AssertSqlSafe(migration)).execute(&mut *db).await?;
        query("INSERT INTO ais_migrations VALUES ($1)").bind(version).execute(&mut *db).await?;
    }
    if found == 0 {
        let secret = || hex::encode(rand::random::<[u8; 32]>());
        query("INSERT INTO ais_server VALUES (0, $1, $2)").bind(secret()).bind(secret()).execute(&mut *db).await?;
        realms::insert(&mut db, realms::DEFAULT_ID, realms::DEFAULT_NAME, false).await?;
    }
    let secrets = query_as("SELECT root_seed, turn_secret FROM ais_server").fetch_one(&mut *db).await?;
    db.commit().await?;
    connection.close().await?;
    Ok(secrets)
}
