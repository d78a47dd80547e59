//! A tree as Kubernetes manifests: a Service, a StatefulSet and a NetworkPolicy per node.

use super::{
    Deployment, HEADER, HOME, LOCAL_IMAGE, MEMBERS_FILE, USER, initial_members, lines, quoted,
    setting, tls_settings,
};
use crate::certs;
use snaptree_daemon::config::Kind;

const SECRETS: &str = "/etc/snaptree";
const MEMBERS: &str = "/etc/snaptree-members";
const LISTENERS: [Kind; 4] = [Kind::Messaging, Kind::Admin, Kind::Links, Kind::Metrics];
/// A link's two buffers, its views and its connection's window, when all are full.
const MEMORY_PER_LINK_MIB: usize = 12;
const BASE_MEMORY_MIB: usize = 256;
/// The limit rises in steps from here, since a new limit replaces the pod.
const LEAST_LINKS: usize = 64;

pub(crate) struct Kubernetes {
    pub deployment: Deployment,
    pub namespace: Option<String>,
    pub volume_gib: u32,
    pub storage_class: Option<String>,
    pub allow_faults: bool,
}

impl Kubernetes {
    pub fn render(&self) -> String {
        let namespace = self.namespace.as_ref().map(|name| format!(" -n {name}"));
        let mut text = format!(
            r#"{HEADER} kubernetes`. Each node needs its Secret, from `snaptree certs`:
#   for dir in secrets/nodes/*; do
#     kubectl{} create secret generic "{}-${{dir##*/}}" --from-file="$dir"
#   done"#,
            namespace.unwrap_or_default(),
            self.deployment.name,
        );
        text += "\n---\n";
        text += &self.members();
        for node in 0..self.deployment.tree.len() {
            for object in [
                self.service(node),
                self.stateful_set(node),
                self.policy(node),
            ] {
                text += "\n---\n";
                text += &object;
            }
        }
        text
    }

    fn members(&self) -> String {
        let namespace = self
            .namespace
            .iter()
            .map(|name| format!("namespace: {}", quoted(name)));
        format!(
            "apiVersion: v1
kind: ConfigMap
metadata:
  name: {name}-members{namespace}
  labels: {{app.kubernetes.io/name: snaptree, app.kubernetes.io/instance: {instance}}}
data:
  {MEMBERS_FILE}: {text}",
            name = self.deployment.name,
            namespace = lines(2, namespace),
            instance = quoted(&self.deployment.name),
            text = quoted(initial_members(self.deployment.tree.names())),
        )
    }

    fn labels(&self, node: usize) -> String {
        format!(
            "{{app.kubernetes.io/name: snaptree, app.kubernetes.io/instance: {}, snaptree/node: {}}}",
            quoted(&self.deployment.name),
            quoted(self.deployment.label(node)),
        )
    }

    fn head(&self, api_version: &str, kind: &str, node: usize) -> String {
        let namespace = self
            .namespace
            .iter()
            .map(|name| format!("namespace: {}", quoted(name)));
        format!(
            "apiVersion: {api_version}\nkind: {kind}\nmetadata:\n  name: {}{}\n  labels: {}",
            self.deployment.host(node),
            lines(2, namespace),
            self.labels(node),
        )
    }

    fn service(&self, node: usize) -> String {
        let port = |kind: Kind| format!("- {{name: {kind}, port: {}}}", kind.usual_port());
        format!(
            "{head}
spec:
  clusterIP: None
  # A node whose disk is full is not ready, yet must be reached in order to drain.
  publishNotReadyAddresses: true
  selector: {labels}
  ports:{ports}",
            head = self.head("v1", "Service", node),
            labels = self.labels(node),
            ports = lines(4, LISTENERS.map(port)),
        )
    }

    fn environment(&self, node: usize) -> String {
        let secret = |file| format!("{SECRETS}/{file}");
        let mut settings = self.deployment.own_settings(node);
        settings.extend(self.deployment.shared_settings(SECRETS, "[::]"));
        settings.extend(tls_settings(Kind::Messaging, SECRETS));
        settings.extend(tls_settings(Kind::Admin, SECRETS));
        settings.extend([
            setting("messaging.token_file", secret(certs::MESSAGING_TOKEN)),
            setting("admin.faults", self.allow_faults),
            setting("log.format", "json"),
        ]);
        // For commands run with `kubectl exec`.
        let local = |kind: Kind| format!("127.0.0.1:{}", kind.usual_port());
        settings.extend([
            setting("client_address", local(Kind::Messaging)),
            setting("client_admin_address", local(Kind::Admin)),
            setting("client_tls_name", self.deployment.label(node)),
            setting("client_ca_file", secret(certs::CA)),
            setting("client_admin_ca_file", secret(certs::CA)),
            setting("client_token_file", secret(certs::MESSAGING_TOKEN)),
            setting("client_admin_token_file", secret(certs::ADMIN_TOKEN)),
        ]);
        let entry = |(name, value)| format!("- {{name: {name}, value: {}}}", quoted(value));
        lines(12, settings.into_iter().map(entry))
    }

    fn stateful_set(&self, node: usize) -> String {
        let port = |kind: Kind| format!("- {{name: {kind}, containerPort: {}}}", kind.usual_port());
        let class = self
            .storage_class
            .iter()
            .map(|name| format!("storageClassName: {}", quoted(name)));
        let links = self
            .deployment
            .dialled(node)
            .chain(self.deployment.diallers(node))
            .count();
        let links = links.max(LEAST_LINKS).next_power_of_two();
        format!(
            r#"{head}
spec:
  # A node has one identity: its neighbours refuse a second replica.
  replicas: 1
  # Otherwise a pod that is not ready is never updated.
  podManagementPolicy: Parallel
  serviceName: {host}
  selector:
    matchLabels: {labels}
  template:
    metadata:
      labels: {labels}
    spec:
      automountServiceAccountToken: false
      # These would add SNAPTREE_ variables, which a node refuses as unknown keys.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: {USER}
        runAsGroup: {USER}
        fsGroup: {USER}
        seccompProfile: {{type: RuntimeDefault}}
      containers:
        - name: node
          image: {image}
          args: [node, --config, {MEMBERS}/{MEMBERS_FILE}]
          env:{environment}
          ports:{ports}
          startupProbe:
            httpGet: {{path: /metrics, port: metrics}}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {{path: /metrics, port: metrics}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            # Without TLS, so that no certificate can keep a pod unready.
            httpGet: {{path: /ready, port: metrics}}
            timeoutSeconds: 5
          resources:
            requests: {{cpu: 100m, memory: 64Mi}}
            limits: {{cpu: "2", memory: {memory}Mi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {{drop: [ALL]}}
          volumeMounts:
            - {{name: data, mountPath: {HOME}}}
            - {{name: secrets, mountPath: {SECRETS}, readOnly: true}}
            - {{name: members, mountPath: {MEMBERS}, readOnly: true}}
      volumes:
        - name: members
          configMap: {{name: {cluster}-members}}
        - name: secrets
          secret: {{secretName: {host}, defaultMode: 288}} # 0440
  volumeClaimTemplates:
    - metadata: {{name: data}}
      spec:
        accessModes: [ReadWriteOnce]{class}
        resources: {{requests: {{storage: {volume}Gi}}}}"#,
            head = self.head("apps/v1", "StatefulSet", node),
            host = self.deployment.host(node),
            labels = self.labels(node),
            image = quoted(self.deployment.image.as_deref().unwrap_or(LOCAL_IMAGE)),
            environment = self.environment(node),
            ports = lines(12, LISTENERS.map(port)),
            memory = BASE_MEMORY_MIB + links * MEMORY_PER_LINK_MIB,
            class = lines(8, class),
            volume = self.volume_gib,
            cluster = self.deployment.name,
        )
    }

    fn policy(&self, node: usize) -> String {
        let rule = |direction: &str, kind: Kind, peer: String| {
            let port = kind.usual_port();
            [
                format!("- ports: [{{port: {port}}}]"),
                format!("  {direction}: [{{{peer}}}]"),
            ]
        };
        let neighbour = |other| format!("podSelector: {{matchLabels: {}}}", self.labels(other));
        let client = |kind: Kind| {
            let cluster = quoted(&self.deployment.name);
            let pods =
                format!("podSelector: {{matchLabels: {{snaptree/{kind}-client: {cluster}}}}}");
            rule("from", kind, format!("namespaceSelector: {{}}, {pods}"))
        };
        let clients = [Kind::Messaging, Kind::Admin, Kind::Metrics].map(client);
        let diallers = self
            .deployment
            .diallers(node)
            .map(|it| rule("from", Kind::Links, neighbour(it)));
        let dialled = self
            .deployment
            .dialled(node)
            .map(|it| rule("to", Kind::Links, neighbour(it)));
        format!(
            "{head}
spec:
  podSelector:
    matchLabels: {labels}
  policyTypes: [Ingress, Egress]
  ingress:{ingress}
  egress:
    # DNS, which OpenShift has on 5353.
    - ports: [{{port: 53, protocol: UDP}}, {{port: 53, protocol: TCP}}, {{port: 5353, protocol: UDP}}, {{port: 5353, protocol: TCP}}]{egress}",
            head = self.head("networking.k8s.io/v1", "NetworkPolicy", node),
            labels = self.labels(node),
            ingress = lines(4, clients.into_iter().chain(diallers).flatten()),
            egress = lines(4, dialled.flatten()),
        )
    }
}
