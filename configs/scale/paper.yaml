# The appendix's tables. Channels run from the full size down.
highres: {height: 512, width: 352, channels: [128, 256, 512, 768, 768, 768]}  # not in the paper
market: {channels: [128, 256, 512, 512, 512], routing_size: 64, cell: 2, kappa: 12, batch_size: 32, images: 5000000, save_every: 2000}  # not in the paper
square: {height: 256, width: 256, channels: [160, 320, 640, 640, 640, 640]}
tall: {height: 512, width: 256, channels: [128, 256, 512, 768, 768, 768]}
full_size: 64
learning_rate: 0.001  # of the recipes paper and quick; a step of Adam moves a wide layer further
muon_learning_rate: 0.005  # of quick with a guide
rank: 512
save_every: 2000
ablation: {smaller_s: 32, larger_s: 128, rivals: "nystrom,nystrom_708,nystrom_768,performer,performer_708,performer_768"}
