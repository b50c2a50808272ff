{
  "configs": [
    {
      "config_name": "default",
      "description": "Contents 91cfd0d511c6f329cc45aec95d218ba6de90590a501f4e7279bdca39b2744f7d",
      "data_files": [
        {
          "split": "train",
          "path": [
            "audio/???????-????????.parquet"
          ]
        }
      ]
    }
  ]
}