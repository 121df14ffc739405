apiVersion: v2
name: frappe
description: The Frappe operator, which runs replicated, consistent, elastic services
type: application
version: 0.4.0
appVersion: 0.4.0
# Native sidecar containers are on by default from 1.29.
kubeVersion: ">=1.29.0-0"
keywords: [replication, consensus, paxos, operator]
