"""Reading manifests: tables whose rows name audio, and the meaning of their columns."""
