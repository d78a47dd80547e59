//! `snaptree dashboard`

use super::{block_on, interruption};
use crate::{
    client::ClusterArgs,
    dashboard,
    exit::{Outcome, Verdict},
    output,
};
use anyhow::{Context, ensure};
use snaptree_daemon::config::Range;
use std::net::{Ipv4Addr, SocketAddr};
use tokio::net::TcpListener;

const EXAMPLES: &str = "\
Examples:
  snaptree up --tree binary:7 --detach && snaptree dashboard
  snaptree dashboard --dir /etc/snaptree --listen 127.0.0.1:8080

Whoever can connect to the dashboard can use Admin on every node. To watch from another
machine, forward the port: ssh -L 7300:127.0.0.1:7300 HOST";

/// Serve a web page that shows a running cluster, and sends messages and faults into it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to serve the page; port 0 takes a free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7300")]
    listen: SocketAddr,
    /// Allow --listen beyond loopback, as inside a container. The page asks for no password
    #[arg(long)]
    allow_insecure: bool,
    /// A name that browsers may reach the page by, besides localhost and loopback addresses
    #[arg(long, value_name = "HOST", value_parser = dashboard::host_name)]
    allow_host: Vec<String>,
    /// Close connections from any other address or range, such as 10.0.0.0/8
    #[arg(long, value_name = "RANGE", value_delimiter = ',')]
    allow_from: Vec<Range>,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub fn run(args: Args) -> Outcome {
    let listen = args.listen;
    ensure!(
        listen.ip().is_loopback() || args.allow_insecure,
        "--listen {listen} is beyond loopback, and whoever can connect there could use Admin on \
         every node. Pass --allow-insecure if the network keeps others out"
    );
    block_on(async {
        let interrupted = interruption()?;
        let cluster = dashboard::Cluster::find(args.cluster)?;
        let listener = TcpListener::bind(listen).await;
        let listener = listener
            .with_context(|| format!("cannot listen on {listen}; choose another with --listen"))?;
        let (mut address, mut hosts) = (listener.local_addr()?, args.allow_host);
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        hosts.extend(dashboard::host_name(&address.to_string()));
        output::line(format!(
            "The dashboard is at http://{address}/ (Ctrl-C ends it)"
        ))?;
        dashboard::serve(
            listener,
            cluster,
            hosts,
            args.allow_from,
            interrupted.cancelled(),
        )
        .await?;
        Ok(Verdict::Passed)
    })
}
