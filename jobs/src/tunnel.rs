//! Either end of a forwarded TCP connection.

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use troupe_actors::{Receiver, Result, Sender};

use crate::wire::Segment;

/// Fits one data channel frame.
const SEGMENT_BYTES: usize = 60_000;

/// Copies both ways until each has ended. `pace` is awaited with the size of every segment.
pub async fn splice<Paced: Future<Output = ()>>(
    socket: impl AsyncRead + AsyncWrite,
    outgoing: &mut Sender<Segment>,
    incoming: &mut Receiver<Segment>,
    pace: impl Fn(u64) -> Paced,
) -> Result<()> {
    let (mut reader, mut writer) = tokio::io::split(socket);
    let sending = async {
        let mut buffer = BytesMut::new();
        loop {
            buffer.reserve(SEGMENT_BYTES);
            let read = (&mut reader).take(SEGMENT_BYTES as u64).read_buf(&mut buffer).await?;
            pace(read as u64).await;
            outgoing.send(Segment { data: buffer.split().freeze(), end: read == 0, ..Segment::default() }).await?;
            if read == 0 {
                return Result::<()>::Ok(());
            }
        }
    };
    let receiving = async {
        while let Some(segment) = incoming.next().await?.filter(|segment| !segment.end) {
            pace(segment.data.len() as u64).await;
            writer.write_all(&segment.data).await?;
        }
        // The other side of the socket may have closed it already.
        let _ = writer.shutdown().await;
        Ok(())
    };
    tokio::try_join!(sending, receiving).map(drop)
}
